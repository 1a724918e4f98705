# Fails, and says what to do, where MongoDB 8 would exit: on Linux 6.19 to 7.0.13 (SERVER-121912).
# Arguments: MongoDB's version, and the kernel's release.
# shellcheck shell=sh
case $1 in 8 | 8.*) ;; *) exit 0 ;; esac
# MongoDB's allocator avoids the fault when glibc has taken the kernel feature for itself.
case ${GLIBC_TUNABLES:-} in *glibc.pthread.rseq=1*) exit 0 ;; esac
case $2 in
6.19 | 6.19[!0-9]* | 6.[2-9][0-9]*) ;;
7.0 | 7.0[!.0-9]* | 7.0.[0-9] | 7.0.[0-9][!0-9]* | 7.0.1[0-3] | 7.0.1[0-3][!0-9]*) ;;
*) exit 0 ;;
esac
cat >&2 <<EOF
MongoDB $1 exits on Linux 6.19 to 7.0.13, and this host runs $2.
For a new install, set MONGODB_VERSION=7.0 in .env.
If the volume already holds data of MongoDB $1, boot another kernel: 7.0 cannot open that data.
EOF
exit 1

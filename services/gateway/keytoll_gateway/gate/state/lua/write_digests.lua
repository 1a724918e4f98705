-- ARGV: the time, for how many milliseconds, whether to overwrite, and each digest's owner.
for i, digest in ipairs(KEYS) do
  if ARGV[3] == 'overwrite' or call('EXISTS', digest) == 0 then
    call('SET', digest, ARGV[3 + i], 'PX', ARGV[2])
  end
end

from keytoll_sandbox.sample_api.app import create_app
from keytoll_sandbox.stand_in import serve

serve(create_app)

"""Prints scramp's answer to a challenge: scram.py ACCOUNT PASSWORD NONCE SERVER_FIRST"""

import sys

from scramp import ScramClient

account, password, nonce, server_first = sys.argv[1:]
client = ScramClient(["SCRAM-SHA-256"], account, password, c_nonce=nonce)
client.get_client_first()
client.set_server_first(server_first)
print(client.get_client_final(), end="")

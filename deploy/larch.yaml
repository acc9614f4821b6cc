# An example of /etc/larch/larch.yaml. "larch init" writes one for your board and
# region, and configuration.md lists every key.

# The radio board. A wrong variant can burn its amplifier: see hardware.md.
#board: meshadv-mini

# Whose radio rules apply. Without a region the node only listens.
#region: EU868

protocol: tree

# Any address but loopback requires a token, which "sudo larch token" prints.
listen: 127.0.0.1
port: 8080
#tls: yes

# Every user may read this file. Under systemd, secrets go in /etc/larch/larch.env,
# with mode 0600, as in LARCH_TREE_NETWORK_KEY=...

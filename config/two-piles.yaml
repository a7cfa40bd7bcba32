# Two data centres with one node each. docs/reference/cluster-file.md describes every key.
version: 1
name: example

# "pilebridge certs init" and "pilebridge keys create" make these. See docs/operating/security.md.
security:
  certs: /etc/pilebridge/certs
  keys: /etc/pilebridge/keys.yaml

piles:
  - name: a # The first pile starts as PRIMARY.
    # Each pile needs an etcd cluster of its own, inside its data centre.
    etcd: [etcd.dc1.example:2379]
    nodes:
      - name: a1
        dataDir: /var/lib/pilebridge/a1
        interconnect: a1.dc1.example:7000 # For other nodes.
        s3: a1.dc1.example:9000 # For clients.
        nbd: a1.dc1.example:10809 # For clients of volumes. It may be left out.
        admin: a1.dc1.example:9100 # For commands and health checks.

  - name: b
    etcd: [etcd.dc2.example:2379]
    nodes:
      - name: b1
        dataDir: /var/lib/pilebridge/b1
        interconnect: b1.dc2.example:7000
        s3: b1.dc2.example:9000
        nbd: b1.dc2.example:10809
        admin: b1.dc2.example:9100

# A small etcd at a third site. It holds no data, and keeps a partition from becoming a split brain.
# witness:
#   etcd: [etcd.dc3.example:2379]
# auto:
#   failover: true # Needs the witness.
#   rejoin: true

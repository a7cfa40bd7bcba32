# Three data centres with two nodes each. docs/reference/cluster-file.md describes every key.
version: 1
name: example

security: { certs: /etc/pilebridge/certs, keys: /etc/pilebridge/keys.yaml }

# Top-level keys that begin with x- are ignored, so they can hold anchors.
x-node: &node
  dataDir: /var/lib/pilebridge # Nodes on different hosts may use the same path.
  capacity: 500GiB

# After "pilebridge init", changes to nodes and pools need "pilebridge config apply".
piles:
  - name: a
    state: PRIMARY # Only the state at init. The others start as SYNCHRONIZED.
    etcd: [etcd1.dc1.example:2379, etcd2.dc1.example:2379, etcd3.dc1.example:2379]
    nodes:
      - <<: *node
        name: a1
        interconnect: a1.dc1.example:7000
        s3: a1.dc1.example:9000
        admin: a1.dc1.example:9100
      - <<: *node
        name: a2
        interconnect: a2.dc1.example:7000
        s3: a2.dc1.example:9000
        admin: a2.dc1.example:9100

  - name: b
    etcd: [etcd1.dc2.example:2379, etcd2.dc2.example:2379, etcd3.dc2.example:2379]
    nodes:
      - <<: *node
        name: b1
        interconnect: b1.dc2.example:7000
        s3: b1.dc2.example:9000
        admin: b1.dc2.example:9100
      - <<: *node
        name: b2
        interconnect: b2.dc2.example:7000
        s3: b2.dc2.example:9000
        admin: b2.dc2.example:9100

  - name: c
    etcd: [etcd1.dc3.example:2379, etcd2.dc3.example:2379, etcd3.dc3.example:2379]
    nodes:
      - <<: *node
        name: c1
        interconnect: c1.dc3.example:7000
        s3: c1.dc3.example:9000
        admin: c1.dc3.example:9100
      - <<: *node
        name: c2
        interconnect: c2.dc3.example:7000
        s3: c2.dc3.example:9000
        admin: c2.dc3.example:9100

# A new bucket goes to the first pool, unless "pilebridge put --pool" names another.
pools:
  - name: main
    groups: 8
  - name: archive
    groups: 4

# Each node reads these when it starts.
settings:
  requestTimeout: 30s # Clients wait longer for a failover before they get 503.
  drainGrace: 10s # Load balancers get longer to notice a takedown.

# Two data centres that each bear a dead node. docs/operating/redundancy.md explains the choices.
version: 1
name: example

security: { certs: /etc/pilebridge/certs, keys: /etc/pilebridge/keys.yaml }

x-node: &node { dataDir: /var/lib/pilebridge }

piles:
  - name: a
    redundancy: mirror-3 # Three racks, and a fourth to rebuild on.
    etcd: [etcd1.dc1.example:2379, etcd2.dc1.example:2379, etcd3.dc1.example:2379]
    nodes:
      - { <<: *node, name: a1, rack: r1, interconnect: 'a1.example:7000', s3: 'a1.example:9000', admin: 'a1.example:9100' }
      - { <<: *node, name: a2, rack: r2, interconnect: 'a2.example:7000', s3: 'a2.example:9000', admin: 'a2.example:9100' }
      - { <<: *node, name: a3, rack: r3, interconnect: 'a3.example:7000', s3: 'a3.example:9000', admin: 'a3.example:9100' }
      - { <<: *node, name: a4, rack: r4, interconnect: 'a4.example:7000', s3: 'a4.example:9000', admin: 'a4.example:9100' }

  - name: b
    redundancy: block-4-2 # Six nodes, and a seventh to rebuild on.
    etcd: [etcd1.dc2.example:2379, etcd2.dc2.example:2379, etcd3.dc2.example:2379]
    nodes:
      - { <<: *node, name: b1, interconnect: 'b1.example:7000', s3: 'b1.example:9000', admin: 'b1.example:9100' }
      - { <<: *node, name: b2, interconnect: 'b2.example:7000', s3: 'b2.example:9000', admin: 'b2.example:9100' }
      - { <<: *node, name: b3, interconnect: 'b3.example:7000', s3: 'b3.example:9000', admin: 'b3.example:9100' }
      - { <<: *node, name: b4, interconnect: 'b4.example:7000', s3: 'b4.example:9000', admin: 'b4.example:9100' }
      - { <<: *node, name: b5, interconnect: 'b5.example:7000', s3: 'b5.example:9000', admin: 'b5.example:9100' }
      - { <<: *node, name: b6, interconnect: 'b6.example:7000', s3: 'b6.example:9000', admin: 'b6.example:9100' }
      - { <<: *node, name: b7, interconnect: 'b7.example:7000', s3: 'b7.example:9000', admin: 'b7.example:9100' }

settings:
  replaceAfter: 30min # A reboot does not start a rebuild.

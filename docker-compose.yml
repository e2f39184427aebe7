# Three nodes and a ZooKeeper on one machine: docker compose up --build --detach
# docs/operations.md lists the variables.

x-private-names: &private-names
  # Look up only the services' names. Otherwise a stopped container's name would
  # be asked of the host's resolver, and might match another machine.
  dns: [127.0.0.1]
  dns_search: ["."]

x-mrpd: &mrpd
  <<: *private-names
  image: ${MRPD_IMAGE:-mrpd:local}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *mrpd
  pull_policy: never # the apply service builds the image
  restart: unless-stopped
  # Only until it has started: it needs the nodes to carry out a changed file.
  depends_on: [apply]

x-environment: &environment
  MRPD_ZOOKEEPER: zookeeper:2181
  # The nodes listen beyond loopback without TLS. That is safe only because the
  # network is private and its ports are published on loopback alone.
  MRPD_INSECURE: "true"
  MRPD_ETCD_ADDR: 0.0.0.0:7401

services:
  zookeeper:
    <<: *private-names
    image: ${ZOOKEEPER_IMAGE:-zookeeper:3.9}
    restart: unless-stopped
    environment:
      ZOO_ADMINSERVER_ENABLED: "false"
      ZOO_AUTOPURGE_PURGEINTERVAL: "24"
    volumes:
      - zookeeper-data:/data
      - zookeeper-log:/datalog

  apply:
    <<: *mrpd
    build:
      context: .
      args:
        GO_IMAGE: ${GO_IMAGE:-golang:1.26}
    command: [cluster, apply, /etc/mrpd/cluster.yaml, --timeout, 2m, --await-nodes, 2m, --within-level]
    environment: *environment
    healthcheck:
      disable: true
    volumes:
      - ${CLUSTER_FILE:-./configs/three-nodes.yaml}:/etc/mrpd/cluster.yaml:ro
    depends_on: [zookeeper]

  node1:
    <<: *node
    command: [serve, --id, "1", --advertise, node1]
    environment: *environment
    ports:
      - 127.0.0.1:${NODE1_CLIENT_PORT:-7201}:7201
      - 127.0.0.1:${NODE1_HTTP_PORT:-7301}:7301
      - 127.0.0.1:${NODE1_ETCD_PORT:-7401}:7401
    volumes:
      - node1:/var/lib/mrpd

  node2:
    <<: *node
    command: [serve, --id, "2", --advertise, node2]
    environment: *environment
    ports:
      - 127.0.0.1:${NODE2_CLIENT_PORT:-7202}:7201
      - 127.0.0.1:${NODE2_HTTP_PORT:-7302}:7301
      - 127.0.0.1:${NODE2_ETCD_PORT:-7402}:7401
    volumes:
      - node2:/var/lib/mrpd

  node3:
    <<: *node
    command: [serve, --id, "3", --advertise, node3]
    environment: *environment
    ports:
      - 127.0.0.1:${NODE3_CLIENT_PORT:-7203}:7201
      - 127.0.0.1:${NODE3_HTTP_PORT:-7303}:7301
      - 127.0.0.1:${NODE3_ETCD_PORT:-7403}:7401
    volumes:
      - node3:/var/lib/mrpd

volumes:
  zookeeper-data:
  zookeeper-log:
  node1:
  node2:
  node3:

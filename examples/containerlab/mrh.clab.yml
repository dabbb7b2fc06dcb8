# Three routers in a row, for containerlab. docs/reference/image.md has the steps, and says what is tested.
#
#   sender -- eth2 [pe1] eth1 -- eth1 [p1] eth2 -- eth1 [pe2] eth2 -- receiver
#
# containerlab adds the links after it has started the containers, so each router's
# file marks its interfaces may-be-absent.
name: mrh

topology:
  defaults:
    kind: linux
    image: localhost/mrh-nos:0.1.0
    cmd: run --config /etc/mrh-nos/node.yaml

  # The image holds no ip command, so the host's gives each router its address.
  nodes:
    pe1:
      binds: ["pe1.yaml:/etc/mrh-nos/node.yaml:ro"]
      stages:
        configure:
          exec:
            - {target: host, phase: on-enter, command: "ip -n clab-mrh-pe1 address add 2001:db8::1/128 dev eth1 nodad"}
    p1:
      binds: ["p1.yaml:/etc/mrh-nos/node.yaml:ro"]
      stages:
        configure:
          exec:
            - {target: host, phase: on-enter, command: "ip -n clab-mrh-p1 address add 2001:db8::2/128 dev eth1 nodad"}
            - {target: host, phase: on-enter, command: "ip -n clab-mrh-p1 address add 2001:db8::2/128 dev eth2 nodad"}
    pe2:
      binds: ["pe2.yaml:/etc/mrh-nos/node.yaml:ro"]
      stages:
        configure:
          exec:
            - {target: host, phase: on-enter, command: "ip -n clab-mrh-pe2 address add 2001:db8::3/128 dev eth1 nodad"}
    sender:
      image: alpine:3
      cmd: sleep infinity
      exec:
        - ip address add 198.51.100.1/24 dev eth1
        - ip route add 224.0.0.0/4 dev eth1
    receiver:
      image: alpine:3
      cmd: sleep infinity
      exec:
        - ip address add 198.51.100.2/24 dev eth1
        - ip route add 224.0.0.0/4 dev eth1

  links:
    - endpoints: ["sender:eth1", "pe1:eth2"]
    - endpoints: ["pe1:eth1", "p1:eth1"]
    - endpoints: ["p1:eth2", "pe2:eth1"]
    - endpoints: ["pe2:eth2", "receiver:eth1"]

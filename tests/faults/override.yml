# What the fault run adds to compose/docker-compose.yml: small disks to fill, and a clock to set.

x-small: &small
  driver_opts: { type: tmpfs, device: tmpfs, o: "size=96m,uid=10001,gid=10001" }

services:
  # It keeps the small disks mounted while their owners are down, and fills them.
  disks:
    image: ${DSSP_IMAGE}
    entrypoint: [sleep, infinity]
    stop_signal: SIGKILL
    network_mode: none
    volumes: ["city-1:/data/city-1", "city-2:/data/city-2", "city:/data/city", "acme-scheduler:/data/acme-scheduler", "registry:/data/registry"]
  setup:
    depends_on: { disks: { condition: service_started } }
  farm-1:
    volumes: ["${DSSP_CLOCK}:/clock:ro"]
    environment:
      LD_PRELOAD: /clock/libfaketimeMT.so.1
      LD_LIBRARY_PATH: /clock
      FAKETIME_TIMESTAMP_FILE: /clock/offset
      FAKETIME_NO_CACHE: "1"
      FAKETIME_DONT_FAKE_MONOTONIC: "1"
      FAKETIME_DISABLE_SHM: "1"
      NO_FAKE_STAT: "1"

volumes:
  city-1: *small
  city-2: *small
  city: *small
  acme-scheduler: *small
  registry: *small

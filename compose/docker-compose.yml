# A federation in containers. `compose/up` builds the image and starts it: see docs/deploy.md.

x-locked-down: &locked-down
  image: ${DSSP_IMAGE:-dssp:local}
  user: "10001:10001"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: { driver: json-file, options: { max-size: 5m, max-file: "2" } }

x-checked: &checked { interval: 15s, timeout: 12s, retries: 2, start_period: 60s }

x-role: &role
  <<: *locked-down
  restart: unless-stopped
  stop_grace_period: 20s
  depends_on: { setup: { condition: service_completed_successfully } }
  # The name of a container that is down must fail at once, and not be asked of the outside.
  dns: [127.0.0.1]
  healthcheck: { <<: *checked, test: [CMD, healthy, /readyz] }

x-nats: &nats
  <<: *role
  entrypoint: [bus]
  tmpfs: ["/run:uid=10001,size=1m"]
  healthcheck: { <<: *checked, test: [CMD, healthy, /healthz] }

x-node: &node
  <<: *nats
  working_dir: /data/bus
  volumes: ["bus:/data/bus:ro"]
  networks: [federation]

x-buyer: &buyer
  <<: *role
  entrypoint: [buyer]
  environment: { DSSP_PROFILE: profile.toml }
  networks: [federation]
  healthcheck: { <<: *checked, test: [CMD, healthy, buyer] }

x-scheduler: &scheduler { <<: *role, command: [scheduler, run], networks: [federation] }
x-gateway: &gateway { <<: *role, command: [gateway, run] }
x-edge: &edge { <<: *role, command: [edge, run] }

x-sensor: &sensor
  <<: *role
  entrypoint: [dssp, publish, --simulate, "2", --user, sensor, --password-file, password, --ca-file, ca.pem, --mqtt]
  healthcheck: { <<: *checked, test: [CMD, healthy, sensor] }

services:
  # It plays every operator once, so it alone has every volume, and no network.
  setup:
    <<: *locked-down
    entrypoint: [setup]
    network_mode: none
    volumes:
      - setup:/data/setup
      - bus:/data/bus
      - registry:/data/registry
      - acme:/data/acme
      - acme-scheduler:/data/acme-scheduler
      - agency:/data/agency
      - agency-scheduler:/data/agency-scheduler
      - city:/data/city
      - city-bus:/data/city-bus
      - city-1:/data/city-1
      - city-2:/data/city-2
      - city-sensors:/data/city-sensors
      - campus:/data/campus
      - campus-bus:/data/campus-bus
      - campus-1:/data/campus-1
      - campus-2:/data/campus-2
      - campus-sensors:/data/campus-sensors
      - farm:/data/farm
      - farm-bus:/data/farm-bus
      - farm-1:/data/farm-1
      - farm-2:/data/farm-2
      - farm-sensors:/data/farm-sensors

  nats-1: { <<: *node, command: [nats-1, nats-2, nats-3], ports: ["127.0.0.1:${DSSP_NATS_1:-4231}:4222"] }
  nats-2: { <<: *node, command: [nats-2, nats-3, nats-1], ports: ["127.0.0.1:${DSSP_NATS_2:-4232}:4222"] }
  nats-3: { <<: *node, command: [nats-3, nats-1, nats-2], ports: ["127.0.0.1:${DSSP_NATS_3:-4233}:4222"] }
  registry:
    <<: *role
    command: [registry, run, --with-bus]
    working_dir: /data/registry
    volumes: ["registry:/data/registry", "bus:/data/bus"]
    networks: [federation]

  acme: { <<: *buyer, working_dir: /data/acme, volumes: ["acme:/data/acme"] }
  acme-scheduler:
    <<: *scheduler
    working_dir: /data/acme-scheduler
    volumes: ["acme-scheduler:/data/acme-scheduler"]
    ports: ["127.0.0.1:${DSSP_HTTP_1:-8231}:8080"]

  agency: { <<: *buyer, working_dir: /data/agency, volumes: ["agency:/data/agency"] }
  agency-scheduler:
    <<: *scheduler
    working_dir: /data/agency-scheduler
    volumes: ["agency-scheduler:/data/agency-scheduler"]
    ports: ["127.0.0.1:${DSSP_HTTP_2:-8232}:8080"]

  city-gateway:
    <<: *gateway
    working_dir: /data/city
    volumes: ["city:/data/city", "city-bus:/data/city-bus"]
    networks: [federation, city]
  city-nats: { <<: *nats, working_dir: /data/city-bus, volumes: ["city-bus:/data/city-bus:ro"], networks: [city] }
  city-1: { <<: *edge, working_dir: /data/city-1, volumes: ["city-1:/data/city-1"], networks: [city] }
  city-2: { <<: *edge, working_dir: /data/city-2, volumes: ["city-2:/data/city-2"], networks: [city] }
  city-1-sensors: &city-sensors
    <<: *sensor
    command: ["city-1:8883"]
    working_dir: /data/city-sensors
    volumes: ["city-sensors:/data/city-sensors:ro"]
    networks: [city]
  city-2-sensors: { <<: *city-sensors, command: ["city-2:8883"] }

  campus-gateway:
    <<: *gateway
    working_dir: /data/campus
    volumes: ["campus:/data/campus", "campus-bus:/data/campus-bus"]
    networks: [federation, campus]
  campus-nats: { <<: *nats, working_dir: /data/campus-bus, volumes: ["campus-bus:/data/campus-bus:ro"], networks: [campus] }
  campus-1: { <<: *edge, working_dir: /data/campus-1, volumes: ["campus-1:/data/campus-1"], networks: [campus] }
  campus-2: { <<: *edge, working_dir: /data/campus-2, volumes: ["campus-2:/data/campus-2"], networks: [campus] }
  campus-1-sensors: &campus-sensors
    <<: *sensor
    command: ["campus-1:8883"]
    working_dir: /data/campus-sensors
    volumes: ["campus-sensors:/data/campus-sensors:ro"]
    networks: [campus]
  campus-2-sensors: { <<: *campus-sensors, command: ["campus-2:8883"] }

  farm-gateway:
    <<: *gateway
    working_dir: /data/farm
    volumes: ["farm:/data/farm", "farm-bus:/data/farm-bus"]
    networks: [federation, farm]
  farm-nats: { <<: *nats, working_dir: /data/farm-bus, volumes: ["farm-bus:/data/farm-bus:ro"], networks: [farm] }
  farm-1: { <<: *edge, working_dir: /data/farm-1, volumes: ["farm-1:/data/farm-1"], networks: [farm] }
  farm-2: { <<: *edge, working_dir: /data/farm-2, volumes: ["farm-2:/data/farm-2"], networks: [farm] }
  farm-1-sensors: &farm-sensors
    <<: *sensor
    command: ["farm-1:8883"]
    working_dir: /data/farm-sensors
    volumes: ["farm-sensors:/data/farm-sensors:ro"]
    networks: [farm]
  farm-2-sensors: { <<: *farm-sensors, command: ["farm-2:8883"] }

networks:
  federation: {}
  city: { internal: true }
  campus: { internal: true }
  farm: { internal: true }

volumes:
  setup: {}
  bus: {}
  registry: {}
  acme: {}
  acme-scheduler: {}
  agency: {}
  agency-scheduler: {}
  city: {}
  city-bus: {}
  city-1: {}
  city-2: {}
  city-sensors: {}
  campus: {}
  campus-bus: {}
  campus-1: {}
  campus-2: {}
  campus-sensors: {}
  farm: {}
  farm-bus: {}
  farm-1: {}
  farm-2: {}
  farm-sensors: {}

name: dkmeans

x-common: &common
  image: dkmeans
  pull_policy: never # build it first; see ../docker
  init: true
  user: ${RUN_AS:-1000:1000}
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-with-data: &with-data
  <<: *common
  depends_on: [scheduler]
  networks: [cluster, outside]
  volumes:
    - ${DATA:?set DATA to the folder that holds job.toml}:/data

services:
  # It runs any code that it is sent, so it has no published port and no route to the outside.
  scheduler:
    <<: *common
    command: dask scheduler --host scheduler --port 8786 --no-dashboard --dashboard-address 127.0.0.1:0
    networks: [cluster]
    restart: on-failure

  worker:
    <<: *with-data
    command: >-
      dask worker tcp://scheduler:8786 --nthreads 2 --memory-limit 4GB
      --no-dashboard --dashboard-address 127.0.0.1:0
    restart: on-failure
    deploy:
      replicas: 2
      resources:
        limits: {cpus: "2", memory: 4G}

  job:
    <<: *with-data
    command: dkmeans fit --config job.toml --scheduler tcp://scheduler:8786
    depends_on: [scheduler, worker]
    stop_grace_period: 15s

networks:
  cluster: {internal: true}
  outside: {} # for object storage

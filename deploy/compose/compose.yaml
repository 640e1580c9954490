# Conductor, lakeFS and a worker for the example tasks, to try things out on one machine.
# The keys are public and the data goes with the containers, so every port is bound to loopback.
#
#   docker compose -f deploy/compose/compose.yaml up --build
name: perago

x-tasks: &tasks
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
    target: example
  environment:
    CONDUCTOR_SERVER_URL: http://conductor:8080/api
    CONDUCTOR_UI_SERVER_URL: http://127.0.0.1:8080
    LAKECTL_SERVER_ENDPOINT_URL: http://lakefs:8000
    LAKECTL_CREDENTIALS_ACCESS_KEY_ID: &key example-key
    LAKECTL_CREDENTIALS_SECRET_ACCESS_KEY: &secret example-secret
    PERAGO_FENCE: hard
    PERAGO_LOG_FORMAT: text
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  conductor:
    image: conductoross/conductor:3.32.1
    environment:
      # Left on, these look for credentials and can call out.
      JAVA_TOOL_OPTIONS: >-
        -Dconductor.integrations.ai.enabled=false
        -Dconductor.secrets.type=noop
        -Dconductor.environment.type=noop
    ports: ["127.0.0.1:8080:8080"]

  lakefs:
    image: treeverse/lakefs:1.84.0
    command: [run, --config, /etc/lakefs.yaml]
    volumes: ["./lakefs.yaml:/etc/lakefs.yaml:ro"]
    environment:
      LAKEFS_INSTALLATION_USER_NAME: admin
      LAKEFS_INSTALLATION_ACCESS_KEY_ID: *key
      LAKEFS_INSTALLATION_SECRET_ACCESS_KEY: *secret
    ports: ["127.0.0.1:8000:8000"]

  setup:
    <<: *tasks
    entrypoint: [python, /set_up.py]
    command: [sales]
    volumes: ["./set_up.py:/set_up.py:ro", /scratch]
    healthcheck:
      disable: true
    depends_on: [conductor, lakefs]

  worker:
    <<: *tasks
    command: [start, tasks, -j, "2", --listen, "0.0.0.0:9464"]
    volumes: [/scratch]
    ports: ["127.0.0.1:9464:9464"]
    stop_grace_period: 135s
    restart: unless-stopped
    depends_on:
      setup:
        condition: service_completed_successfully

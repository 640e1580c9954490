# Conductor, lakeFS and a worker for the example tasks, to try things out on one machine.
# The keys are public, so every port is bound to loopback. The data lasts until `down --volumes`.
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
  postgres:
    image: postgres:15-bookworm
    environment:
      POSTGRES_DB: conductor
      POSTGRES_USER: &database-user example
      POSTGRES_PASSWORD: &database-password example-password
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP: while the image makes its database, a server answers on the socket file alone.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=example, --dbname=conductor]
      interval: 2s
      retries: 60
    restart: unless-stopped

  conductor:
    image: conductoross/conductor:3.32.1
    environment:
      SPRING_DATASOURCE_URL: jdbc:postgresql://postgres:5432/conductor
      SPRING_DATASOURCE_USERNAME: *database-user
      SPRING_DATASOURCE_PASSWORD: *database-password
      # The last three turn off what looks for credentials and can call out.
      JAVA_TOOL_OPTIONS: >-
        -Dconductor.db.type=postgres
        -Dconductor.queue.type=postgres
        -Dconductor.external-payload-storage.type=postgres
        -Dconductor.indexing.enabled=true
        -Dconductor.indexing.type=postgres
        -Dconductor.elasticsearch.version=0
        -Dconductor.integrations.ai.enabled=false
        -Dconductor.secrets.type=noop
        -Dconductor.environment.type=noop
    ports: ["127.0.0.1:8080:8080"]
    restart: unless-stopped
    depends_on:
      postgres:
        condition: service_healthy

  lakefs:
    image: treeverse/lakefs:1.84.0
    command: [run, --config, /etc/lakefs.yaml]
    # Its database and its objects are under its home, which is the one folder that its user owns.
    volumes: ["./lakefs.yaml:/etc/lakefs.yaml:ro", "lakefs:/home/lakefs"]
    environment:
      LAKEFS_INSTALLATION_USER_NAME: admin
      LAKEFS_INSTALLATION_ACCESS_KEY_ID: *key
      LAKEFS_INSTALLATION_SECRET_ACCESS_KEY: *secret
    ports: ["127.0.0.1:8000:8000"]
    restart: unless-stopped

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
    volumes: ["scratch:/scratch"]
    ports: ["127.0.0.1:9464:9464"]
    stop_grace_period: 135s
    restart: unless-stopped
    depends_on:
      setup:
        condition: service_completed_successfully

volumes:
  postgres:
  lakefs:
  scratch:

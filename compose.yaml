# A site with a broker of its own: docker compose up -d
# Both ports are open to this machine alone. Give the broker passwords before you open it to your devices.
services:
  broker:
    image: eclipse-mosquitto:2
    command: mosquitto -c /mosquitto-no-auth.conf
    ports: ["127.0.0.1:1883:1883"]
    restart: unless-stopped

  site:
    build: { context: ., dockerfile: Containerfile }
    command: ["--broker", "mqtt://broker:1883"]
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["site:/site"]
    depends_on: [broker]
    restart: unless-stopped

volumes:
  site:

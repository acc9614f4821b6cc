# Prometheus for the "observability" profile of docker-compose.yml.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  # The alerts and the dashboard expect this job name. Each node has its own
  # token: for another node, copy the job and relabel its "job" to larch.
  - job_name: larch
    authorization:
      credentials_file: /metrics/token
    static_configs:
      - targets: ["gateway:8080"]

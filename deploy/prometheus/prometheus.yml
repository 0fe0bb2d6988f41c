global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

# The alerts and the dashboard rely on these job names. Compose's DNS has an address per replica.
scrape_configs:
  - job_name: graphexp-service
    dns_sd_configs:
      - {names: [service], type: A, port: 9464, refresh_interval: 10s}
  - job_name: graphexp-worker
    dns_sd_configs:
      - {names: [worker], type: A, port: 9464, refresh_interval: 10s}

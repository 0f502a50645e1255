global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yaml]

scrape_configs:
  - job_name: slim-stream
    authorization:
      credentials_file: /run/secrets/slim_api_token
    static_configs:
      - targets: ["worker-1:6066", "worker-2:6066"]

apiVersion: 1
providers:
  - {name: slim-stream, type: file, options: {path: /etc/grafana/dashboards}}

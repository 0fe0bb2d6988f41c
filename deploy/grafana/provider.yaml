apiVersion: 1
providers:
  - name: graphexp
    type: file
    options:
      path: /etc/grafana/dashboards

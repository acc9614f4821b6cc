apiVersion: 1
providers:
  - name: Larch
    type: file
    options: {path: /etc/grafana/dashboards}

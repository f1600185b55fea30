# Scrapes a cluster that `sacache init` described. Paths start at this file's folder.
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files:
  - alerts.yml
scrape_configs:
  - job_name: sacache
    scheme: https
    tls_config:
      ca_file: tls/ca.pem
      cert_file: tls/cert.pem
      key_file: tls/key.pem
    file_sd_configs:
      - files: [targets.yaml]

database:
  type: local
blockstore:
  type: local
auth:
  encrypt:
    secret_key: only-for-this-example
logging:
  level: WARN
# Each of these would call out.
stats:
  enabled: false
security:
  check_latest_version: false
  audit_check_url: ""
email_subscription:
  enabled: false

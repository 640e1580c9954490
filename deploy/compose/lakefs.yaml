# On any other database, lakeFS ignores the LAKEFS_INSTALLATION_* keys and must be set up by hand.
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

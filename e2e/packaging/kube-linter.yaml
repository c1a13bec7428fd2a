checks:
  include:
    - cluster-admin-role-binding
    - dangling-networkpolicy
    - default-service-account
    - no-liveness-probe
    - no-readiness-probe
    - no-rolling-update-strategy
    - wildcard-in-rules
  # It wants a CPU limit too, and throttling would hold up signatures.
  exclude: [unset-cpu-requirements]
customChecks:
  - name: unset-cpu-request
    template: cpu-requirements
    params: {requirementsType: request, lowerBoundMillis: 0, upperBoundMillis: 0}

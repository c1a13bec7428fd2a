# Argo CD's health checks for Keywright. Merge them into its settings:
#   kubectl -n argocd patch configmap argocd-cm --type merge --patch-file health.yaml
data:
  resource.customizations.health.keywright.dev_KeyObject: &check |
    if obj.metadata.deletionTimestamp ~= nil then
      return { status = "Progressing", message = "Being deleted" }
    end
    local status = obj.status or {}
    if status.observedGeneration == obj.metadata.generation then
      local conditions = {}
      for _, condition in ipairs(status.conditions or {}) do
        conditions[condition.type] = condition
      end
      local ready, stalled = conditions.Ready, conditions.Stalled
      if ready ~= nil then
        local health = "Progressing"
        if stalled ~= nil and stalled.status == "True" then
          health = "Degraded"
        elseif ready.status == "True" then
          health = "Healthy"
        end
        return { status = health, message = ready.reason .. ": " .. ready.message }
      end
    end
    return { status = "Progressing", message = "Waiting for the Keywright operator" }
  resource.customizations.health.keywright.dev_JWKSStore: *check
  resource.customizations.health.keywright.dev_KeyPolicy: *check
  resource.customizations.health.keywright.dev_KeyProvider: *check
  resource.customizations.health.keywright.dev_SigningProfile: *check

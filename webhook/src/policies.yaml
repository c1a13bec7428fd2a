# Flux takes over, and then removes, whatever kubectl has added to an object. The API server runs
# these two policies itself, so they work while the operator is down. See docs/gitops.md.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: keywright-hold-requests
spec:
  failurePolicy: Ignore
  matchConstraints:
    objectSelector:
      matchExpressions: [{key: kustomize.toolkit.fluxcd.io/name, operator: Exists}]
    resourceRules:
      - apiGroups: [keywright.dev]
        apiVersions: [v1]
        operations: [UPDATE]
        resources: [keyobjects, keyproviders, signingprofiles]
  matchConditions:
    - name: by-flux
      expression: request.options.?fieldManager.orValue('') == 'kustomize-controller'
  variables:
    # The managers of each request's annotation, before and after this write.
    - name: requests
      expression: >-
        ['approve', 'destroy', 'disable', 'recover', 'rotate', 'rotate-now', 'revoke', 'revoke-keks'].map(name,
          [[name]] + [oldObject, object].map(version,
            dyn(version).metadata.managedFields.filter(entry,
              entry.fieldsV1[?'f:metadata'][?'f:annotations'][?('f:keywright.dev/' + name)].hasValue()
            ).map(entry, string(entry.manager))))
    - name: lost
      expression: >-
        variables.requests.filter(request,
          request[1].exists(manager, manager.startsWith('kubectl'))
          && !request[1].exists(manager, manager.startsWith('keywright'))
          && !request[2].exists(manager, manager.startsWith('kubectl'))
        ).map(request, 'keywright.dev/' + request[0][0])
  validations:
    - expression: size(variables.lost) == 0
      messageExpression: >-
        'this sync would remove the request ' + variables.lost[0] + ', which was made with kubectl and which
        the Keywright operator has not seen yet; start the operator, or take the annotation off and make
        the request with the keywright CLI or in Git'
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: keywright-hold-requests
spec:
  policyName: keywright-hold-requests
  validationActions: [Deny]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: keywright-warn-of-flux
spec:
  failurePolicy: Ignore
  matchConstraints:
    objectSelector:
      matchExpressions: [{key: kustomize.toolkit.fluxcd.io/name, operator: Exists}]
    resourceRules:
      - apiGroups: [keywright.dev]
        apiVersions: [v1]
        operations: [UPDATE]
        resources: [keyobjects, keyproviders, signingprofiles]
  matchConditions:
    - name: not-by-flux
      expression: request.options.?fieldManager.orValue('') != 'kustomize-controller'
  variables:
    - name: changed
      expression: >-
        ['approve', 'destroy', 'disable', 'recover', 'rotate', 'rotate-now', 'revoke', 'revoke-keks'].map(name, 'keywright.dev/' + name).filter(key,
          object.metadata.?annotations[?key].hasValue()
          && object.metadata.?annotations[?key] != oldObject.metadata.?annotations[?key])
    - name: inGit
      expression: >-
        variables.changed.filter(key, dyn(oldObject).metadata.managedFields.exists(entry,
          entry.manager == 'kustomize-controller'
          && entry.fieldsV1[?'f:metadata'][?'f:annotations'][?('f:' + key)].hasValue()))
  validations:
    - expression: size(variables.inGit) == 0
      message: >-
        Git has this annotation too, so Flux will put that value back and the request may be lost;
        commit the request instead
    - expression: >-
        size(variables.changed) == size(variables.inGit)
        || !request.options.?fieldManager.orValue('').startsWith('kubectl')
      message: >-
        Flux removes what kubectl adds, so it cannot sync this object until the operator has seen the
        request; keywright rotate, keywright revoke and a commit need no such wait
    - expression: >-
        dyn(object).spec.?revoke.orValue([]) == dyn(oldObject).spec.?revoke.orValue([])
        && dyn(object).spec.?rotation.?trigger == dyn(oldObject).spec.?rotation.?trigger
      message: >-
        Flux will undo this change to the spec, and an operator that is down until then never sees it;
        commit it, or use keywright rotate or keywright revoke
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: keywright-warn-of-flux
spec:
  policyName: keywright-warn-of-flux
  validationActions: [Warn]

//! What a test does in one namespace.

use super::*;

/// One namespace of a lab.
pub struct Space<'a> {
    pub lab: &'a Lab,
    pub name: String,
}

impl Space<'_> {
    pub fn kubectl(&self, arguments: &[&str], input: &str) -> anyhow::Result<String> {
        output(self.lab.cluster.kubectl().args(["-n", &self.name]).args(arguments), input)
    }

    pub fn keywright(&self, arguments: &[&str], input: &str) -> anyhow::Result<String> {
        output(self.lab.cluster.keywright()?.args(["-n", &self.name]).args(arguments), input)
    }

    #[track_caller]
    pub fn apply(&self, yaml: &str) {
        self.kubectl(&["apply", "-f", "-"], yaml).unwrap();
    }

    /// What kubectl says of a manifest that must be refused.
    #[track_caller]
    pub fn refusal(&self, yaml: &str) -> String {
        format!("{:#}", self.kubectl(&["apply", "-f", "-"], yaml).expect_err(yaml))
    }

    /// Applies a KeyObject and a profile of one name, and waits until both are ready.
    #[track_caller]
    pub fn pair(&self, name: &str, spec: &str) {
        self.apply(
            &[key_object(name, spec), profile(name, &format!("keyObjects: [{{name: {name}}}]"))]
                .concat(),
        );
        self.await_ready(KEY_OBJECTS, name);
        self.await_ready(PROFILES, name);
    }

    pub fn path(&self, resource: &str, name: &str) -> String {
        let group =
            if [KEY_OBJECTS, PROFILES].contains(&resource) { "apis/keywright.dev" } else { "api" };
        format!("/{group}/v1/namespaces/{}/{resource}/{name}", self.name)
    }

    /// The object, or null.
    pub fn get(&self, resource: &str, name: &str) -> Value {
        let reply = self.lab.cluster.api.get(&self.path(resource, name)).unwrap();
        if reply.status == 404 { Value::Null } else { reply.ok().unwrap() }
    }

    pub fn list(&self, resource: &str, selector: &str) -> Vec<Value> {
        let list = self.get(resource, &format!("?labelSelector={selector}"));
        list["items"].as_array().cloned().unwrap_or_default()
    }

    #[track_caller]
    pub fn patch(&self, resource: &str, name: &str, patch: Value) {
        let headers = [("content-type", "application/merge-patch+json")];
        self.lab
            .cluster
            .api
            .send("PATCH", &self.path(resource, name), &headers, patch.to_string().into_bytes())
            .unwrap()
            .ok()
            .unwrap();
    }

    #[track_caller]
    pub fn annotate(&self, resource: &str, name: &str, key: &str, value: impl Into<Value>) {
        self.patch(resource, name, json!({"metadata": {"annotations": {key: value.into()}}}));
    }

    #[track_caller]
    pub fn delete(&self, resource: &str, name: &str) {
        self.lab
            .cluster
            .api
            .send("DELETE", &self.path(resource, name), &[], Vec::new())
            .unwrap()
            .ok()
            .unwrap();
    }

    /// A condition that is true of the present generation, or null.
    pub fn condition(&self, resource: &str, name: &str, type_: &str) -> Value {
        let object = self.get(resource, name);
        let is_it = |condition: &&Value| {
            condition["type"] == type_
                && condition["status"] == "True"
                && condition["observedGeneration"] == object["metadata"]["generation"]
        };
        items(&object["status"]["conditions"]).iter().find(is_it).cloned().unwrap_or_default()
    }

    /// Waits for a condition with this reason, and returns its message.
    #[track_caller]
    pub fn await_condition(&self, resource: &str, name: &str, type_: &str, reason: &str) -> String {
        let found = patiently(|| {
            let condition = self.condition(resource, name, type_);
            let is_it =
                !condition.is_null() && (reason.is_empty() || condition["reason"] == reason);
            ensure!(
                is_it,
                "{name} is not {type_} {reason}: {}",
                self.get(resource, name)["status"]
            );
            Ok(text(&condition["message"]))
        });
        found.unwrap()
    }

    #[track_caller]
    pub fn await_ready(&self, resource: &str, name: &str) {
        self.await_condition(resource, name, "Ready", "");
    }

    pub fn versions(&self, name: &str) -> Vec<Value> {
        items(&self.get(KEY_OBJECTS, name)["status"]["versions"]).to_vec()
    }

    /// The version with this number of the ring's first key, or null.
    pub fn version(&self, name: &str, number: u64) -> Value {
        self.versions(name)
            .into_iter()
            .find(|version| version["version"] == number)
            .unwrap_or_default()
    }

    pub fn active(&self, name: &str) -> String {
        text(&self.get(KEY_OBJECTS, name)["status"]["active"])
    }

    pub fn signing_kid(&self, profile: &str) -> String {
        text(&self.get(PROFILES, profile)["status"]["signingKey"]["kid"])
    }

    pub fn file(&self, config_map: &str, file: &str) -> String {
        text(&self.get("configmaps", config_map)["data"][file])
    }

    pub fn kids(&self, config_map: &str) -> BTreeSet<String> {
        kids(&self.file(config_map, "jwks.json"))
    }

    /// The same for a ConfigMap that may rightly be absent, as after its last key has gone.
    pub fn kids_unless_deleted(&self, config_map: &str) -> BTreeSet<String> {
        match self.get("configmaps", config_map) {
            Value::Null => BTreeSet::new(),
            found => kids(&text(&found["data"]["jwks.json"])),
        }
    }

    pub fn revoked(&self, config_map: &str) -> BTreeSet<String> {
        kids_under("revoked", &self.file(config_map, "revocations.json"))
    }

    /// The reason and the message of each event about an object of this name.
    pub fn events(&self, name: &str) -> Vec<String> {
        let about = self
            .list("events", "")
            .into_iter()
            .filter(|event| event["involvedObject"]["name"] == name);
        about
            .map(|event| format!("{}: {}", text(&event["reason"]), text(&event["message"])))
            .collect()
    }

    /// The ledgers under a KeyObject's name, parsed.
    pub fn ledgers(&self, name: &str) -> Vec<Value> {
        let secrets = self.lab.system().list("secrets", "keywright.dev/kind%3Dledger");
        let ledgers = secrets.iter().map(|secret| serde_json::from_slice::<Value>(&secret_bytes(secret, "ledger.json")).unwrap()["record"].take());
        ledgers
            .filter(|ledger| {
                ledger["header"]["owner"] == json!({"namespace": self.name, "name": name})
            })
            .collect()
    }

    /// Has the API server refuse every write of these resources here, until the policy is deleted.
    pub fn deny_writes(&self, resource: &str) {
        let name = format!("deny-{}", self.name);
        self.apply(&format!(
            "apiVersion: admissionregistration.k8s.io/v1\nkind: ValidatingAdmissionPolicy\nmetadata: {{name: {name}}}\nspec:\n  \
             matchConstraints: {{resourceRules: [{{apiGroups: [''], apiVersions: [v1], operations: [CREATE, UPDATE], resources: [{resource}]}}]}}\n  \
             validations: [{{expression: \"request.namespace != '{}'\", message: frozen by policy}}]\n---\n\
             apiVersion: admissionregistration.k8s.io/v1\nkind: ValidatingAdmissionPolicyBinding\nmetadata: {{name: {name}}}\n\
             spec: {{policyName: {name}, validationActions: [Deny]}}\n",
            self.name
        ));
        let probe = || {
            self.lab
                .cluster
                .api
                .post(&self.path(resource, "?dryRun=All"), &json!({"metadata": {"name": "probe"}}))
                .unwrap()
        };
        eventually!(probe().text.contains("frozen by policy"));
    }

    pub fn allow_writes(&self) {
        self.lab.kubectl(&[
            "delete",
            "validatingadmissionpolicybinding",
            &format!("deny-{}", self.name),
        ]);
    }

    /// The token of a new ServiceAccount with one RBAC rule here.
    pub fn account(&self, name: &str, rule: &str) -> String {
        self.apply(&format!(
            "{{apiVersion: v1, kind: ServiceAccount, metadata: {{name: {name}}}}}\n---\n\
             {{apiVersion: rbac.authorization.k8s.io/v1, kind: Role, metadata: {{name: {name}}}, rules: [{{apiGroups: [keywright.dev], {rule}}}]}}\n---\n\
             {{apiVersion: rbac.authorization.k8s.io/v1, kind: RoleBinding, metadata: {{name: {name}}}, \
             roleRef: {{kind: Role, name: {name}, apiGroup: rbac.authorization.k8s.io}}, subjects: [{{kind: ServiceAccount, name: {name}}}]}}\n"
        ).replacen('{', "---\n{", 1));
        self.lab.cluster.token(&self.name, name, &["keywright"]).unwrap()
    }

    /// The token of a new ServiceAccount with these ready-made roles here.
    pub fn account_with(&self, name: &str, roles: &[&str]) -> String {
        self.kubectl(&["create", "serviceaccount", name], "").unwrap();
        for role in roles {
            let binding = format!("{name}-{role}");
            let role = format!("--clusterrole=keywright-{role}");
            let account = format!("--serviceaccount={}:{name}", self.name);
            self.kubectl(&["create", "rolebinding", &binding, &role, &account], "").unwrap();
        }
        self.lab.cluster.token(&self.name, name, &["keywright"]).unwrap()
    }

    /// Applies a KeyObject that rotates without a wait, and waits until it is ready.
    #[track_caller]
    pub fn quick_keys(&self, name: &str, keys: &str) {
        self.apply(&key_object(name, &format!("keys: [{keys}], rotation: {{publishAhead: 0s}}")));
        self.await_ready(KEY_OBJECTS, name);
    }

    /// Returns once the signer uses the new versions.
    #[track_caller]
    pub fn rotate(&self, name: &str) {
        let token = self.lab.folder.path().join(format!("rotating-{}", self.name));
        if !token.exists() {
            std::fs::write(&token, self.account("rotating", "resources: ['*'], verbs: ['*']"))
                .unwrap();
        }
        let before = self.active(name);
        self.keywright(&["rotate", name], "").unwrap();
        eventually!(self.active(name) != before);
        let api = self.lab.signer().api.with_token(&std::fs::read_to_string(token).unwrap());
        let is_active = |it: &Value| it["active"] == true;
        for version in self.versions(name).into_iter().filter(is_active) {
            let path = format!(
                "/v1/namespaces/{}/keyobjects/{name}/versions?key={}",
                self.name,
                text(&version["name"])
            );
            eventually_eq!(
                api.get(&path).unwrap().json()["current"]["version"],
                version["version"]
            );
        }
    }

    /// A caller of the signer that may do everything here.
    pub fn workload(&self) -> Workload {
        let token = self.account("app", "resources: ['*'], verbs: [get, create]");
        Workload {
            api: self.lab.signer().api.with_token(&token),
            namespace: self.name.clone(),
            token,
        }
    }

    /// A Secret that is offered for import.
    pub fn offer(&self, name: &str, entries: &[(&str, &[u8])]) {
        let data: serde_json::Map<String, Value> = entries
            .iter()
            .map(|(key, bytes)| (key.to_string(), STANDARD.encode(bytes).into()))
            .collect();
        let metadata = json!({"name": name, "labels": {"keywright.dev/import": "true"}});
        self.apply(
            &json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "data": data})
                .to_string(),
        );
    }

    /// Sets a label or an annotation of the namespace itself.
    pub fn mark(&self, verb: &str, assignment: &str) {
        self.lab.kubectl(&[verb, "--overwrite", "namespace", &self.name, assignment]);
    }
}

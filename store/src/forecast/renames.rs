//! A rename changes no key. So a forecast takes it for an edit of the object that has the keys now.

use serde_json::Value;

use super::Scene;

impl Scene {
    pub(super) fn without_renames(&self) -> Self {
        let mut scene = self.clone();
        for heir in self.objects.iter().filter(|it| it["kind"] == "KeyObject") {
            let Some(source) = self.source_of(heir) else { continue };
            let (namespace, name) = (&heir["metadata"]["namespace"], &heir["metadata"]["name"]);
            let is_source = |it: &Value| {
                it["kind"] == "KeyObject"
                    && it["metadata"]["namespace"] == *namespace
                    && it["metadata"]["name"] == source
            };
            let is_living = |it: &Value| it["metadata"]["deletionTimestamp"].is_null();
            scene.objects.retain(|it| it != heir && (is_living(it) || !is_source(it)));
            let has_keys = self.records.iter().any(|it| {
                let owner = &it.ledger.header.owner;
                *namespace == *owner.namespace && owner.name == source
            });
            if has_keys && !scene.objects.iter().any(is_source) {
                let mut edited = heir.clone();
                edited["metadata"]["name"] = source.into();
                scene.objects.push(edited);
            }
            for profile in scene.objects.iter_mut().filter(|it| it["kind"] == "SigningProfile") {
                let home = profile["metadata"]["namespace"].clone();
                let references =
                    profile.pointer_mut("/spec/keyObjects").and_then(Value::as_array_mut);
                for reference in references.into_iter().flatten() {
                    if reference["name"] == *name
                        && reference.get("namespace").unwrap_or(&home) == namespace
                    {
                        reference["name"] = source.into();
                    }
                }
            }
        }
        scene
    }

    /// The name of the object whose keys this one is yet to take.
    fn source_of<'a>(&'a self, heir: &'a Value) -> Option<&'a str> {
        let (namespace, name) =
            (heir["metadata"]["namespace"].as_str()?, heir["metadata"]["name"].as_str()?);
        let ledgers = self.records.iter().map(|it| &it.ledger);
        let mut ledgers = ledgers.filter(|it| it.header.owner.namespace == namespace);
        if ledgers.clone().any(|it| it.header.owner.name == name) {
            return None;
        }
        let renamed = ledgers.find(|it| it.renamed_from.as_deref() == Some(name));
        heir["spec"]["renamedFrom"].as_str().or(renamed.map(|it| &*it.header.owner.name))
    }
}

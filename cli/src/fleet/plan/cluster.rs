//! The objects that a plan is about, before an edit and after it.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use k8s_openapi::api::core::v1::Namespace;
use keywright_crds::{
    JwksStoreSpec, KeyObjectSpec, KeyPolicySpec, KeyProviderSpec, SigningProfileSpec, names, rules,
};
use keywright_keys::ObjectRef;
use keywright_store::{Catalog, Error, Spec, api};
use kube::{Api, Client, api::ListParams};
use serde_json::{Value, json};

use crate::objects::pages;

pub(super) const KEY_OBJECT: &str = "KeyObject";
pub(super) const PROFILE: &str = "SigningProfile";

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Id {
    pub kind: String,
    pub object: ObjectRef,
}

impl Id {
    pub(super) fn new(kind: &str, object: ObjectRef) -> Self {
        Self { kind: kind.to_owned(), object }
    }

    pub(super) fn of(object: &Value) -> Self {
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let [namespace, name] = ["namespace", "name"].map(|it| text(&object["metadata"][it]));
        Self::new(&text(&object["kind"]), ObjectRef::new(namespace, name))
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.object)
    }
}

#[derive(Clone, Default)]
pub(super) struct Objects {
    pub all: BTreeMap<Id, Value>,
    /// What the user may not read, and what is assumed in its place.
    pub unread: BTreeSet<String>,
}

impl Objects {
    /// Those of some namespaces, those that they or the `manifests` borrow, and the cluster's own.
    pub(super) async fn read(
        client: &Client,
        namespaces: &BTreeSet<String>,
        manifests: &[Value],
    ) -> anyhow::Result<Self> {
        let mut objects = Self::default();
        for namespace in namespaces {
            objects.list::<KeyObjectSpec>(client, namespace).await?;
            objects.list::<SigningProfileSpec>(client, namespace).await?;
        }
        let specs = objects.all.values().chain(manifests).map(|object| &object["spec"]);
        let references = specs.flat_map(|spec| spec["keyObjects"].as_array()).flatten();
        let lenders = references.filter_map(|it| it["namespace"].as_str().map(str::to_owned));
        for lender in lenders.collect::<BTreeSet<_>>().difference(namespaces) {
            let listed = objects.list::<KeyObjectSpec>(client, lender).await;
            objects
                .if_permitted(listed, &format!("the KeyObjects of {lender}, which are left out"))?;
        }
        for name in namespaces {
            let read = api::find(Api::<Namespace>::all(client.clone()).get(name)).await;
            let added =
                read.map(|it| it.into_iter().for_each(|it| objects.add("Namespace", json!(it))));
            objects.if_permitted(added, &format!("the labels of the namespace {name}"))?;
        }
        let listed = objects.list::<KeyPolicySpec>(client, "").await;
        objects.if_permitted(listed, "the KeyPolicies")?;
        let listed = objects.list::<JwksStoreSpec>(client, "").await;
        objects.if_permitted(listed, "the JWKSStores")?;
        let listed = objects.list::<KeyProviderSpec>(client, "").await;
        if !objects.if_permitted(listed, "the KeyProviders, which are taken to allow everything")? {
            objects.assume_providers(manifests);
        }
        Ok(objects)
    }

    async fn list<S: Spec>(&mut self, client: &Client, namespace: &str) -> Result<(), Error> {
        let all = S::api(client, namespace);
        let listed = pages(ListParams::default(), async |params| all.list(params).await).await?;
        listed.into_iter().for_each(|raw| self.add(&S::resource().kind, json!(raw)));
        Ok(())
    }

    fn if_permitted(&mut self, read: Result<(), Error>, what: &str) -> Result<bool, Error> {
        match read {
            Err(Error::Refused { code: 403 | 404, .. }) => {
                self.unread.insert(format!("You may not read {what}"));
                Ok(false)
            }
            other => other.map(|()| true),
        }
    }

    /// Each provider that is named gets the backend that its versions or its name tell of.
    fn assume_providers(&mut self, manifests: &[Value]) {
        let mut backends = BTreeMap::new();
        for object in self.all.values().chain(manifests).filter(|it| it["kind"] == KEY_OBJECT) {
            let backend_in = |key_id: &Value| Some(key_id.as_str()?.split_once(':')?.0.to_owned());
            for version in object["status"]["versions"].as_array().into_iter().flatten() {
                let known = version["provider"].as_str().zip(backend_in(&version["keyID"]));
                backends.extend(known.map(|(name, backend)| (name.to_owned(), backend)));
            }
            let backend =
                backend_in(&object["spec"]["keyID"]).unwrap_or(names::DEFAULT_PROVIDER.into());
            let name = object["spec"]["providerRef"]["name"].as_str().unwrap_or(&backend);
            backends.entry(name.to_owned()).or_insert(backend);
        }
        for (name, backend) in backends {
            self.add(
                "KeyProvider",
                json!({"metadata": {"name": name}, "spec": {"backend": backend}}),
            );
        }
    }

    fn add(&mut self, kind: &str, mut object: Value) {
        object["kind"] = kind.into();
        self.all.insert(Id::of(&object), object);
    }

    /// Annotations that the manifest lacks stay, such as the stamp and earlier requests.
    pub(super) fn apply(&mut self, mut manifest: Value) {
        let id = Id::of(&manifest);
        let Some(live) = self.all.get_mut(&id) else {
            manifest["status"] = Value::Null;
            return drop(self.all.insert(id, manifest));
        };
        for (name, value) in manifest["metadata"]["annotations"].as_object().into_iter().flatten() {
            live["metadata"]["annotations"][name] = value.clone();
        }
        let labels = manifest["metadata"]["labels"].take();
        match id.kind == "Namespace" {
            true => (labels.as_object().into_iter().flatten())
                .for_each(|(name, value)| live["metadata"]["labels"][name] = value.clone()),
            false => (live["metadata"]["labels"], live["spec"]) = (labels, manifest["spec"].take()),
        }
        // The review tells whether the new spec is allowed.
        live["status"].as_object_mut().map(|status| status.remove("allowedSpec"));
    }

    pub(super) fn delete(&mut self, id: &Id) {
        let inside =
            |other: &Id| id.kind == "Namespace" && other.object.namespace == id.object.name;
        let doomed = self.all.iter_mut().filter(|(other, _)| *other == id || inside(other));
        for (_, live) in doomed.filter(|(other, _)| other.kind != "Namespace") {
            live["metadata"]["deletionTimestamp"] = json!(format!("{:.0}", api::now()));
        }
    }

    pub(super) fn catalog(&self) -> Catalog {
        let catalog = Catalog::default();
        for (id, object) in &self.all {
            let object = rules::without_nulls(object);
            let Ok(raw) = serde_json::from_value(object.clone()) else { continue };
            match &*id.kind {
                "Namespace" => (serde_json::from_value(json!({"metadata": object["metadata"]}))
                    .into_iter())
                .for_each(|raw| drop(catalog.namespaces.put(raw))),
                KEY_OBJECT => drop(catalog.key_objects.put(raw)),
                PROFILE => drop(catalog.profiles.put(raw)),
                "KeyPolicy" => drop(catalog.policies.put(raw)),
                "JWKSStore" => drop(catalog.stores.put(raw)),
                _ => drop(catalog.providers.put(raw)),
            }
        }
        catalog
    }

    /// The KeyObjects and profiles whose future may depend on the `edited` objects.
    pub(super) fn concerned<'a>(
        &self,
        after: &Self,
        edited: impl Iterator<Item = &'a Id>,
    ) -> BTreeSet<Id> {
        let catalogs = [self.catalog(), after.catalog()];
        let (mut waiting, mut found): (Vec<Id>, _) = (edited.cloned().collect(), BTreeSet::new());
        while let Some(id) = waiting.pop() {
            if !found.insert(id.clone()) {
                continue;
            }
            for catalog in &catalogs {
                waiting.extend(neighbours(catalog, &id));
                let view = catalog.key_objects.get(&id.object).filter(|_| id.kind == KEY_OBJECT);
                waiting.extend(
                    view.and_then(|it| it.renamed_from()).map(|it| Id::new(KEY_OBJECT, it)),
                );
            }
        }
        found
    }
}

fn neighbours(catalog: &Catalog, Id { kind, object }: &Id) -> Vec<Id> {
    let ring = |object| Id::new(KEY_OBJECT, object);
    match &**kind {
        KEY_OBJECT => (catalog.key_objects.get(object).iter())
            .flat_map(|view| catalog.profiles_of(view))
            .map(|view| Id::new(PROFILE, view.object.clone()))
            .collect(),
        PROFILE => {
            let Some(view) = catalog.profiles.get(object) else { return Vec::new() };
            let named = view.spec.iter().flat_map(|it| catalog.referenced(&object.namespace, it));
            let named = named.map(|(it, _)| it).filter(|it| catalog.key_objects.get(it).is_some());
            // It may still publish the keys of one that is deleted.
            let local =
                view.status.keys.iter().filter(|it| keywright_keys::is_name(&it.key_object));
            named
                .chain(local.map(|it| ObjectRef::new(&object.namespace, &it.key_object)))
                .map(ring)
                .collect()
        }
        "Namespace" => catalog
            .key_objects
            .within(&object.name)
            .iter()
            .map(|it| ring(it.object.clone()))
            .collect(),
        "KeyProvider" => (catalog.key_objects.all().iter())
            .filter(|view| {
                view.spec.iter().any(|it| it.provider().is_ok_and(|it| it == object.name))
            })
            .map(|view| ring(view.object.clone()))
            .collect(),
        _ => Vec::new(),
    }
}

pub(super) fn is_deleted(object: &Value) -> bool {
    !object["metadata"]["deletionTimestamp"].is_null()
}

/// The API server fills in defaults, so specs are compared as the operator reads them.
pub(super) fn is_same(one: &Value, other: &Value) -> bool {
    fn same<S: Spec>(one: &Value, other: &Value) -> bool {
        let [one, other] =
            [one, other].map(|it| S::deserialize(rules::without_nulls(&it["spec"])).ok());
        one == other
    }
    let is_same_spec = match one["kind"].as_str().unwrap_or_default() {
        KEY_OBJECT => same::<KeyObjectSpec>(one, other),
        PROFILE => same::<SigningProfileSpec>(one, other),
        "KeyProvider" => same::<KeyProviderSpec>(one, other),
        "KeyPolicy" => same::<KeyPolicySpec>(one, other),
        "JWKSStore" => same::<JwksStoreSpec>(one, other),
        _ => true,
    };
    // A GitOps tool adds labels of its own.
    let labels = |it: &Value| {
        let mut labels = it["metadata"]["labels"].as_object().cloned().unwrap_or_default();
        labels.retain(|name, _| {
            !name.contains(".fluxcd.io/") && !name.starts_with("app.kubernetes.io/")
        });
        labels
    };
    let rest = |it: &Value| (it["metadata"]["annotations"].clone(), is_deleted(it), labels(it));
    is_same_spec && rest(one) == rest(other)
}

/// With the spec that the operator acts on.
pub(super) fn in_force(object: &Value) -> Value {
    let mut object = rules::without_nulls(object);
    let allowed =
        object["status"]["allowedSpec"].as_str().and_then(|it| serde_json::from_str(it).ok());
    if let Some(allowed) = allowed {
        object["spec"] = rules::spec_in_force(allowed, &object["spec"]);
    }
    object
}

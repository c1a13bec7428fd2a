//! Creating, changing and deleting an object.

use std::sync::{Arc, LazyLock};

use jiff::Timestamp;
use serde_json::{Value, json};

use super::{
    ApiServer, CONFLICT, Change, INVALID, NOT_FOUND, Place, Refusal, Request, Resource,
    request::MERGE_PATCH,
};

type Written = Result<Value, Refusal>;

impl ApiServer {
    pub(super) fn create(&mut self, mut place: Place, mut new: Value, now: Timestamp) -> Written {
        place.name = new["metadata"]["name"].as_str().ok_or(INVALID)?.into();
        if !place.namespace.is_empty() {
            self.get(&Resource::Namespace.at("", &place.namespace)).ok_or(NOT_FOUND)?;
        }
        if place.resource.is_custom() {
            (new["metadata"]["generation"], new["status"]) = (1.into(), Value::Null);
        }
        self.uids += 1;
        new["metadata"]["uid"] = format!("uid-{}", self.uids).into();
        new["metadata"]["creationTimestamp"] = format!("{now:.0}").into();
        complete(&mut new, &place)?;
        if self.get(&place).is_some() {
            return Err((409, "AlreadyExists"));
        }
        Ok(self.store(place, new))
    }

    pub(super) fn patch(&mut self, place: Place, request: &Request, is_status: bool) -> Written {
        assert_eq!(request.content_type, MERGE_PATCH, "the API server in memory has no other");
        let mut new = self.get(&place).ok_or(NOT_FOUND)?.clone();
        merge(&mut new, &request.body);
        self.replace(place, new, is_status)
    }

    pub(super) fn replace(&mut self, place: Place, mut new: Value, is_status: bool) -> Written {
        let old = self.objects.get(&place).ok_or(NOT_FOUND)?.clone();
        check_preconditions(&new["metadata"], &old)?;
        if place.resource.is_custom() {
            new["metadata"]["resourceVersion"].as_str().ok_or(INVALID)?;
            let status = if is_status { new["status"].take() } else { old["status"].clone() };
            new = if is_status { (*old).clone() } else { new };
            new["status"] = status;
        }
        for field in SERVERS_OWN {
            new["metadata"][field] = old["metadata"][field].clone();
        }
        complete(&mut new, &place)?;
        let is_deleting = !old["metadata"]["deletionTimestamp"].is_null();
        let has_changed = |field: &str| new[field] != old[field];
        if has_changed("type")
            || old["immutable"] == true && (has_changed("data") || has_changed("immutable"))
            || is_deleting && finalizers(&new).iter().any(|it| !finalizers(&old).contains(it))
        {
            return Err(INVALID);
        }
        if has_changed("spec") {
            count_generation(&mut new);
        }
        if is_deleting && finalizers(&new).is_empty() {
            self.log(place, None);
        } else if new != *old {
            new = self.store(place, new);
        }
        Ok(new)
    }

    pub(super) fn delete(&mut self, place: Place, wanted: &Value, now: Timestamp) -> Written {
        assert_ne!(place.resource, Resource::Namespace, "no controller would empty it");
        let mut object = self.get(&place).ok_or(NOT_FOUND)?.clone();
        check_preconditions(wanted, &object)?;
        if finalizers(&object).is_empty() {
            self.log(place, None);
            return Ok(json!({"apiVersion": "v1", "kind": "Status", "status": "Success"}));
        }
        if object["metadata"]["deletionTimestamp"].is_null() {
            object["metadata"]["deletionTimestamp"] = format!("{now:.0}").into();
            object["metadata"]["deletionGracePeriodSeconds"] = 0.into();
            count_generation(&mut object);
            object = self.store(place, object);
        }
        Ok(object)
    }

    fn store(&mut self, place: Place, mut object: Value) -> Value {
        object["metadata"]["resourceVersion"] = (self.revision() + 1).to_string().into();
        self.log(place, Some(Arc::new(object.clone())));
        object
    }

    fn log(&mut self, place: Place, new: Option<Arc<Value>>) {
        let old = match &new {
            Some(new) => self.objects.insert(place.clone(), new.clone()),
            None => self.objects.remove(&place),
        };
        self.log.push(Change { place, old, new });
    }
}

pub(super) fn set_kind(object: &mut Value, resource: Resource) {
    object["apiVersion"] = resource.api_version().into();
    object["kind"] = format!("{resource:?}").into();
}

fn check_preconditions(wanted: &Value, object: &Value) -> Result<(), Refusal> {
    let holds = |field: &str| wanted[field].is_null() || wanted[field] == object["metadata"][field];
    (holds("uid") && holds("resourceVersion")).then_some(()).ok_or(CONFLICT)
}

/// Fills in what the server adds, drops what it does not store, and checks the size.
fn complete(object: &mut Value, place: &Place) -> Result<(), Refusal> {
    set_kind(object, place.resource);
    object["metadata"]["namespace"] = place.namespace.clone().into();
    drop_empty(&mut object["metadata"]);
    drop_empty(object);
    if place.resource == Resource::Secret && object["type"].is_null() {
        object["type"] = "Opaque".into();
    }
    if let Some((_, schema)) = SCHEMAS.iter().find(|(resource, _)| *resource == place.resource) {
        fill_defaults(object, schema);
    }
    let values = object["data"].as_object().into_iter().flat_map(|data| data.values());
    let text: usize = values.filter_map(Value::as_str).map(str::len).sum();
    let bytes = if place.resource == Resource::Secret { text / 4 * 3 } else { text };
    (bytes <= 1 << 20).then_some(()).ok_or(INVALID)
}

fn drop_empty(object: &mut Value) {
    let empty = [Value::Null, json!(""), json!([]), json!({})];
    object.as_object_mut().into_iter().for_each(|it| it.retain(|_, value| !empty.contains(value)));
}

fn fill_defaults(value: &mut Value, schema: &Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|it| fill_defaults(it, &schema["items"])),
        Value::Object(fields) => {
            for (name, schema) in schema["properties"].as_object().into_iter().flatten() {
                if fields.get(name).is_none_or(Value::is_null) && !schema["default"].is_null() {
                    fields.insert(name.clone(), schema["default"].clone());
                }
                fields.get_mut(name).into_iter().for_each(|field| fill_defaults(field, schema));
            }
        }
        _ => {}
    }
}

/// RFC 7386.
fn merge(target: &mut Value, patch: &Value) {
    let Some(fields) = patch.as_object() else { return target.clone_from(patch) };
    if !target.is_object() {
        *target = json!({});
    }
    for (name, value) in fields {
        match value {
            Value::Null => drop(target.as_object_mut().and_then(|target| target.remove(name))),
            _ => merge(&mut target[name], value),
        }
    }
}

fn count_generation(object: &mut Value) {
    if let Some(generation) = object["metadata"]["generation"].as_u64() {
        object["metadata"]["generation"] = (generation + 1).into();
    }
}

fn finalizers(object: &Value) -> &[Value] {
    object["metadata"]["finalizers"].as_array().map_or(&[], Vec::as_slice)
}

/// The metadata that a client cannot change.
const SERVERS_OWN: [&str; 6] = [
    "creationTimestamp",
    "deletionGracePeriodSeconds",
    "deletionTimestamp",
    "generation",
    "resourceVersion",
    "uid",
];

static SCHEMAS: LazyLock<[(Resource, Value); 3]> = LazyLock::new(|| {
    let definitions = keywright_crds::definitions();
    [Resource::KeyProvider, Resource::KeyObject, Resource::SigningProfile].map(|resource| {
        let kind = format!("{resource:?}");
        let crd = definitions.iter().find(|it| it.spec.names.kind == kind);
        let schema = crd.map(|it| &it.spec.versions[0].schema);
        (resource, json!(schema)["openAPIV3Schema"].take())
    })
});

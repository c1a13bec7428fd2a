//! Reads a cluster in a backup's terms, and carries out a restore's writes.

use anyhow::Context;
use k8s_openapi::{ByteString, api::core::v1 as core};
use keywright_bundle::{
    backup::{Backup, Bytes, Kind, Namespace, Object, Secret},
    restore::Write,
};
use keywright_crds::{
    JwksStoreSpec, KeyObjectSpec, KeyPolicySpec, KeyProviderSpec, SigningProfileSpec, names,
};
use keywright_keys::{ObjectRef, Timestamp};
use keywright_store::{Error, Spec, World, api};
use kube::{
    Api, ResourceExt,
    api::{
        ApiResource, DeleteParams, DynamicObject, ListParams, ObjectMeta, Patch, PatchParams,
        PostParams, Preconditions,
    },
};
use serde_json::json;
use zeroize::{Zeroize, Zeroizing};

use crate::objects::pages;

/// The Secrets come after the objects, so that each stamp has its record, and in one list, which
/// the API server takes at one moment.
pub(super) async fn read(world: &World) -> anyhow::Result<Backup> {
    let mut objects = Vec::new();
    let later = [Kind::JwksStore, Kind::KeyPolicy];
    for kind in [Kind::KeyProvider, Kind::SigningProfile, Kind::KeyObject].into_iter().chain(later)
    {
        let all: Api<DynamicObject> = Api::all_with(world.client.clone(), &resource(kind));
        let listed = match pages(ListParams::default(), async |params| all.list(params).await).await
        {
            // An earlier release has no such resource.
            Err(error) if error.is_not_found() && later.contains(&kind) => Vec::new(),
            Err(error) if error.is_not_found() => anyhow::bail!(NOT_INSTALLED),
            other => other?,
        };
        objects.extend(listed.into_iter().map(|raw| object(kind, raw)));
    }
    let labelled = ListParams::default().labels(names::KIND);
    let secrets =
        pages(labelled, async |params| world.cluster_api().secrets().list(params).await).await;
    let secrets = secrets.context("cannot read the ledgers, which takes an administrator")?;
    let unlabelled = ListParams::default().labels(&format!("!{}", names::KIND));
    let unsaved =
        pages(unlabelled, async |params| world.cluster_api().secrets().list_metadata(params).await)
            .await?;
    let all = Api::<core::Namespace>::all(world.client.clone());
    let namespaces = pages(ListParams::default(), async |params| all.list(params).await).await?;
    anyhow::ensure!(
        namespaces.iter().any(|namespace| namespace.name_any() == world.namespace),
        "there is no namespace {}; install Keywright, or set KEYWRIGHT_NAMESPACE to where it is",
        world.namespace
    );
    let (secrets, others): (Vec<_>, Vec<_>) =
        secrets.into_iter().map(secret).partition(Secret::belongs_in_backup);
    let relabelled = others.into_iter().filter(Secret::is_relabelled).map(|secret| secret.name);
    Ok(Backup {
        taken_at: api::now(),
        cluster: world.cluster.clone(),
        namespaces: namespaces.into_iter().map(|raw| namespace(raw.metadata)).collect(),
        objects,
        secrets,
        unsaved_secrets: unsaved.iter().map(ResourceExt::name_any).chain(relabelled).collect(),
    })
}

/// A creation, or a compare-and-swap for what has a resource version.
pub(super) async fn write(world: &World, write: Write) -> Result<(), Error> {
    let params = PostParams { field_manager: Some(MANAGER.into()), dry_run: false };
    match write {
        Write::Namespace(Namespace { name, labels, annotations, .. }) => {
            let (name, labels, annotations) = (Some(name), Some(labels), Some(annotations));
            let metadata = ObjectMeta { name, labels, annotations, ..ObjectMeta::default() };
            let namespace = core::Namespace { metadata, ..core::Namespace::default() };
            api::call(Api::all(world.client.clone()).create(&params, &namespace)).await.map(drop)
        }
        Write::Secret(secret) => {
            end_account(&world.cluster_api().secrets(), &secret).await?;
            write_secret(&world.cluster_api().secrets(), &world.namespace, secret).await
        }
        Write::Object(object) => write_object(world, object).await,
    }
}

/// If `note` tells of an account's deletion, does that here too.
async fn end_account(secrets: &Api<core::Secret>, note: &Secret) -> Result<(), Error> {
    let Some((name, _)) = note.deletion() else { return Ok(()) };
    let found = api::find(secrets.get(name)).await?.map(secret);
    let Some(account) = found.filter(|account| note.ends(account)) else { return Ok(()) };
    let same = Preconditions { resource_version: account.resource_version, uid: None };
    api::find(secrets.delete(name, &DeleteParams::default().preconditions(same))).await.map(drop)
}

/// Leaves the note that keeps a deleted account's Secret from being restored.
pub(crate) async fn note_deletion(
    secrets: &Api<core::Secret>,
    account: &ObjectRef,
    at: Timestamp,
) -> Result<(), Error> {
    let mut note = Secret::deletion_of(&account.name, at);
    let earlier = api::find(secrets.get_metadata(&note.name)).await?;
    note.resource_version = earlier.and_then(|earlier| earlier.metadata.resource_version);
    write_secret(secrets, &account.namespace, note).await
}

async fn write_secret(
    secrets: &Api<core::Secret>,
    home: &str,
    secret: Secret,
) -> Result<(), Error> {
    let params = &PostParams { field_manager: Some(MANAGER.into()), dry_run: false };
    let Secret { name, type_, labels, mut annotations, immutable, data, resource_version } = secret;
    if let Some(place) = annotations.get_mut(names::PLACE) {
        *place = format!("{home}/{name}");
    }
    let entries =
        data.into_iter().map(|(key, mut bytes)| (key, ByteString(std::mem::take(&mut *bytes.0))));
    let mut raw = core::Secret {
        metadata: ObjectMeta {
            name: Some(name.clone()),
            labels: Some(labels),
            annotations: Some(annotations),
            resource_version,
            ..ObjectMeta::default()
        },
        type_: Some(type_),
        immutable: immutable.then_some(true),
        data: Some(entries.collect()),
        string_data: None,
    };
    let written = match raw.metadata.resource_version {
        Some(_) => api::find(secrets.replace(&name, params, &raw)).await,
        None => api::call(secrets.create(params, &raw)).await.map(Some),
    };
    raw.data.iter_mut().flatten().for_each(|(_, bytes)| bytes.0.zeroize());
    // The reply has the keys too, and this form wipes them.
    written?.map(self::secret).map(drop).ok_or(Error::Conflict)
}

/// A field that this cluster's definitions lack is refused, and not dropped in silence.
async fn write_object(world: &World, object: Object) -> Result<(), Error> {
    let resource = resource(object.kind);
    let api: Api<DynamicObject> = match object.kind {
        kind if !kind.is_namespaced() => Api::all_with(world.client.clone(), &resource),
        _ => Api::namespaced_with(world.client.clone(), &object.namespace, &resource),
    };
    let Object { name, labels, annotations, spec, resource_version, .. } = object;
    if let Some(version) = resource_version {
        let metadata = json!({"resourceVersion": version, "annotations": annotations});
        let patch = Patch::Merge(json!({"metadata": metadata, "spec": spec}));
        let params = PatchParams { field_manager: Some(MANAGER.into()), ..PatchParams::default() };
        let patched = api::find(api.patch(&name, &params.validation_strict(), &patch)).await?;
        return patched.map(drop).ok_or(Error::Conflict);
    }
    let mut raw = DynamicObject::new(&name, &resource).data(json!({"spec": spec}));
    (raw.metadata.labels, raw.metadata.annotations) = (Some(labels), Some(annotations));
    // kube has no strict creation.
    let request = http::Request::post(format!(
        "{}?fieldManager={MANAGER}&fieldValidation=Strict",
        api.resource_url()
    ))
    .header(http::header::CONTENT_TYPE, "application/json")
    .body(json!(raw).to_string().into_bytes())
    .map_err(kube::Error::HttpError)?;
    api::call(world.client.request::<DynamicObject>(request)).await.map(drop)
}

fn resource(kind: Kind) -> ApiResource {
    match kind {
        Kind::KeyProvider => KeyProviderSpec::resource(),
        Kind::SigningProfile => SigningProfileSpec::resource(),
        Kind::KeyObject => KeyObjectSpec::resource(),
        Kind::JwksStore => JwksStoreSpec::resource(),
        Kind::KeyPolicy => KeyPolicySpec::resource(),
    }
}

fn object(kind: Kind, DynamicObject { metadata: meta, mut data, .. }: DynamicObject) -> Object {
    Object {
        kind,
        namespace: meta.namespace.unwrap_or_default(),
        name: meta.name.unwrap_or_default(),
        labels: meta.labels.unwrap_or_default(),
        annotations: meta.annotations.unwrap_or_default(),
        spec: data["spec"].take(),
        resource_version: meta.resource_version,
        generation: meta.generation.unwrap_or_default(),
        deleting: meta.deletion_timestamp.is_some(),
    }
}

fn namespace(meta: ObjectMeta) -> Namespace {
    let mut annotations = meta.annotations.unwrap_or_default();
    annotations.retain(|name, _| name.starts_with("keywright.dev/"));
    Namespace {
        name: meta.name.unwrap_or_default(),
        uid: meta.uid.unwrap_or_default(),
        labels: meta.labels.unwrap_or_default(),
        annotations,
        terminating: meta.deletion_timestamp.is_some(),
    }
}

fn secret(core::Secret { metadata: meta, type_, immutable, data, .. }: core::Secret) -> Secret {
    let mut annotations = meta.annotations.unwrap_or_default();
    // It has a copy of keys that may have been destroyed since.
    annotations.remove("kubectl.kubernetes.io/last-applied-configuration").zeroize();
    let entries =
        data.into_iter().flatten().map(|(key, bytes)| (key, Bytes(Zeroizing::new(bytes.0))));
    Secret {
        name: meta.name.unwrap_or_default(),
        type_: type_.unwrap_or_default(),
        labels: meta.labels.unwrap_or_default(),
        annotations,
        immutable: immutable == Some(true),
        data: entries.collect(),
        resource_version: meta.resource_version,
    }
}

const NOT_INSTALLED: &str = "Keywright is not installed in this cluster; install it first";
const MANAGER: &str = "keywright-cli";

//! `keywright import`.

use std::{collections::BTreeMap, path::PathBuf, time::Duration};

use anyhow::{Context, bail, ensure};
use clap::Args;
use k8s_openapi::{ByteString, api::core::v1::Secret};
use keywright_crds::{KeyObjectSpec, VersionStatus, names};
use keywright_keyfile::{Examined, Request, certificate::Certificates};
use keywright_keys::{Algorithm, ObjectRef, PublicKey, Timestamp, lifecycle::Import};
use keywright_store::{Error, KeyObjectView, Spec, api};
use kube::{
    Api, Client,
    api::{DynamicObject, ObjectMeta, PostParams},
};
use serde_json::json;
use zeroize::Zeroize;

use crate::{
    Connection, Exit, connection, objects,
    output::{self, Output, note},
};

#[derive(Args)]
pub struct Options {
    /// The key: PEM, DER, PKCS#12, OpenSSH, a JWK, a file that holds one, or a raw secret; - for standard input
    file: PathBuf,
    /// The name of the new KeyObject [default: the file's]
    #[arg(long, value_parser = connection::name)]
    name: Option<String>,
    /// The JWA name [default: a JWK's alg, or the usual one for the key's type]
    #[arg(long, alias = "alg")]
    algorithm: Option<Algorithm>,
    /// The kid that its tokens carry
    #[arg(long, allow_hyphen_values = true)]
    kid: Option<String>,
    /// Its tokens have no kid: pause rotation and publish no standby, so that verifiers find one key
    #[arg(long, conflicts_with = "kid")]
    no_kid: bool,
    /// The file with the password of an encrypted key
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Never replace it
    #[arg(long)]
    no_rotate: bool,
    /// Read the key and print the KeyObject, with no cluster
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    output: Output,
}

pub(crate) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let bytes = output::read(&options.file, keywright_keyfile::MAX_BYTES)?;
    let password =
        options.password_file.as_ref().map(|path| output::read(path, 4096)).transpose()?;
    let (password, kid) =
        (password.as_ref().map(|password| password.as_slice()), options.kid.as_deref());
    let algorithm = options
        .algorithm
        .map_or_else(|| keywright_keyfile::usual_algorithm(&bytes, password, kid), Ok)?;
    let Examined { key, doubt, certificates, .. } =
        keywright_keyfile::examine(&bytes, Request { algorithm, password, kid })?;
    let kid = kid.or(key.kid.as_deref());
    kid.into_iter().try_for_each(Import::check_kid)?;
    key.public_key.iter().try_for_each(keywright_keys::PublicKey::check_strength)?;
    doubt.iter().for_each(|doubt| note(format!("Warning: {}.", doubt.message)));
    if let Some(public) = key.public_key.as_ref().filter(|_| !certificates.is_empty()) {
        let sorted = Certificates::from_der(certificates).map(|all| all.sorted_for(public));
        match sorted.and_then(|sorted| sorted.chain_for(public, Timestamp::now())) {
            Ok(chain) => note(format!("It keeps its certificate, whose x5t is {}.", chain.x5t())),
            Err(problem) => {
                note(format!("Warning: its certificate is left out: {}.", problem.message))
            }
        }
    }
    if kid.is_none() && !options.no_kid && key.private.is_some() && key.public_key.is_some() {
        note(
            "It gets a new kid. If it has signed tokens, pass their --kid, or --no-kid if they have none.",
        );
    }

    let name = options.name.clone().map_or_else(|| name_from(&options.file), Ok)?;
    let secret_name = format!("{}-import", keywright_keys::shortened(&name, 240));
    let mut entry = json!({"algorithm": algorithm, "import": {"secretRef": {"name": secret_name, "key": "key"}}});
    password.iter().for_each(|_| entry["import"]["secretRef"]["passwordKey"] = json!("password"));
    kid.iter().for_each(|kid| entry["import"]["kid"] = json!(kid));
    // Its successors are to be no weaker.
    key.spec
        .bits
        .filter(|bits| *bits > 2048)
        .iter()
        .for_each(|bits| entry["bits"] = json!(if *bits > 3072 { 4096 } else { 3072 }));
    if options.no_rotate || key.private.is_none() {
        entry["rotate"] = json!(false);
    }
    let mut spec = json!({"keys": [entry]});
    if options.no_kid {
        (spec["suspend"], spec["rotation"]) = (json!(true), json!({"standby": false}));
    }
    let manifest = json!({"apiVersion": "keywright.dev/v1", "kind": "KeyObject", "metadata": {"name": name}, "spec": spec});
    let print = || options.output.print(&manifest, serde_saphyr::to_string(&manifest)?.trim_end());
    if options.dry_run {
        let thumbprint = key
            .public_key
            .as_ref()
            .map(|key| format!(", SHA-256 of its SPKI {}", key.fingerprint()));
        note(format!(
            "Read a {} {algorithm} key{}.",
            if key.private.is_some() { "private" } else { "public" },
            thumbprint.unwrap_or_default()
        ));
        return print().map(|()| Exit::Yes);
    }

    let client = connection.client().await?;
    let object = connection::object(&client, &name);
    let exists = objects::find::<KeyObjectSpec>(&client, &object).await?.is_some();
    ensure!(
        !exists,
        "the KeyObject {object} exists; choose another --name, or add an import to its \
         spec.keys (--dry-run prints one)"
    );
    let labels = Some(BTreeMap::from([(names::IMPORT.into(), "true".into())]));
    let data = [("key", Some(&bytes[..])), ("password", password)]
        .into_iter()
        .filter_map(|(entry, bytes)| Some((entry.into(), ByteString(bytes?.to_vec()))));
    let mut secret = Secret {
        metadata: ObjectMeta {
            name: Some(secret_name.clone()),
            labels,
            annotations: Some([(names::MADE_FOR.into(), name.clone())].into()),
            ..Default::default()
        },
        data: Some(data.collect()),
        ..Default::default()
    };
    let (key_objects, raw) = (
        KeyObjectSpec::api(&client, &object.namespace),
        serde_json::from_value::<DynamicObject>(manifest.clone())?,
    );
    api::call(key_objects.create(&PostParams { dry_run: true, field_manager: None }, &raw)).await?;
    let created = api::call(
        Api::<Secret>::default_namespaced(client.clone()).create(&PostParams::default(), &secret),
    )
    .await;
    secret.data.iter_mut().flatten().for_each(|(_, bytes)| bytes.0.zeroize());
    match created {
        Err(Error::Conflict) => {
            bail!("the Secret {secret_name} exists; delete it or choose another --name")
        }
        other => drop(other?),
    }
    api::call(key_objects.create(&PostParams::default(), &raw)).await?;

    let version =
        await_version(&client, &object, key.public_key.as_ref().map(PublicKey::thumbprint)).await?;
    if version.version > 1 {
        note(format!(
            "An earlier KeyObject of this name left its keys, so this one is {} v{}. See when \
             it signs with: keywright status {name}",
            version.name, version.version
        ));
    }
    print()?;
    note(format!(
        "Imported as {object}. Commit the manifest above, name it in a SigningProfile, and \
         then: kubectl delete secret {secret_name} -n {}",
        object.namespace
    ));
    Ok(Exit::Yes)
}

/// The version that the key has become. A ledger that an earlier object left may have others.
async fn await_version(
    client: &Client,
    object: &ObjectRef,
    thumbprint: Option<String>,
) -> anyhow::Result<VersionStatus> {
    let is_settled = async || {
        let [ready, reason, _] =
            objects::readiness(&objects::get::<KeyObjectSpec>(client, object).await?.status.health);
        Ok(ready == "True" || !["NotSeen", "ImportNotFound", "Creating"].contains(&reason.as_str()))
    };
    objects::until(Duration::from_secs(60), is_settled).await?;
    let view: KeyObjectView = objects::get(client, object).await?;
    let [ready, reason, message] = objects::readiness(&view.status.health);
    ensure!(
        ready == "True",
        "the KeyObject {object} was made, but has not imported the key ({reason}): {message}"
    );
    match view
        .status
        .versions
        .into_iter()
        .rfind(|version| version.imported && version.thumbprint == thumbprint)
    {
        Some(version)
            if version.state == "Valid"
                || version.state == "Retained" && version.valid_from.is_none() =>
        {
            Ok(version)
        }
        ended => bail!(
            "the KeyObject {object} was made, and has picked up the ledger of an earlier one, \
             in which this key is {}; it does not sign again",
            ended.map_or("expired".into(), |version| version.state.to_lowercase())
        ),
    }
}

fn name_from(file: &std::path::Path) -> anyhow::Result<String> {
    let stem = file.file_stem().unwrap_or_default().to_string_lossy().to_lowercase();
    let words: Vec<&str> =
        stem.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    connection::name(&words.join("-")).ok().context("name the KeyObject with --name")
}

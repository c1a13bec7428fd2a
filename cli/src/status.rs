//! `keywright status`.

use clap::Args;
use keywright_crds::{Conditions, JwksStoreSpec, KeyObjectSpec, SigningProfileSpec};
use keywright_keys::Timestamp;
use keywright_store::{Custom, KeyObjectView, ProfileView, Spec};
use serde_json::{Value, json};

use crate::{
    Connection, Exit, connection,
    objects::{self, Scope, readiness},
    output::{Output, relative, table},
    published::Leftover,
    timeline,
};

#[derive(Args)]
pub struct Options {
    /// A KeyObject or a SigningProfile
    #[arg(value_parser = connection::name, conflicts_with_all = ["all_namespaces", "selector"])]
    name: Option<String>,
    #[command(flatten)]
    scope: Scope,
    #[command(flatten)]
    output: Output,
}

pub(crate) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let client = connection.client().await?;
    let (mut rings, mut profiles) = tokio::try_join!(
        options.scope.list::<KeyObjectSpec>(&client),
        options.scope.list::<SigningProfileSpec>(&client)
    )?;
    // A deleted profile has no labels.
    let mut leftovers = match options.scope.selector {
        Some(_) => Vec::new(),
        None => {
            let namespace = options.scope.namespace(&client);
            Leftover::list(&client, &connection.operator_namespace, namespace, &profiles).await?
        }
    };
    leftovers.retain(|leftover| !leftover.keys.is_empty());
    let now = Timestamp::now();
    let left = |leftovers: &[Leftover]| deleted(leftovers, options.scope.all_namespaces, now);
    let text = match &options.name {
        Some(name) => {
            rings.retain(|view| view.object.name == *name);
            profiles.retain(|view| {
                view.object.name == *name
                    || view.status.keys.iter().any(|key| key.key_object == *name)
            });
            leftovers.retain(|leftover| {
                leftover.profile.name == *name
                    || leftover.keys.iter().any(|key| key.key_object.as_ref() == Some(name))
            });
            if rings.is_empty() && profiles.is_empty() && leftovers.is_empty() {
                objects::get::<KeyObjectSpec>(&client, &connection::object(&client, name)).await?;
            }
            let rings = rings.iter().map(|view| {
                format!(
                    "{}\n\n{}",
                    headline(view, &view.status.health),
                    timeline::render(view, now)
                )
            });
            rings
                .chain(profiles.iter().map(profile))
                .chain(left(&leftovers))
                .collect::<Vec<_>>()
                .join("\n\n")
        }
        None if rings.is_empty() && profiles.is_empty() => left(&leftovers)
            .unwrap_or("No KeyObjects or SigningProfiles here; try -n or -A.".into()),
        None => {
            let living = tables(&rings, &profiles, options.scope.all_namespaces, now);
            [living].into_iter().chain(left(&leftovers)).collect::<Vec<_>>().join("\n\n")
        }
    };
    // Only an administrator may read the stores, and a cluster may lack their definition.
    let stores = match options.scope.all_namespaces && options.scope.selector.is_none() {
        true => options.scope.list::<JwksStoreSpec>(&client).await.unwrap_or_default(),
        false => Vec::new(),
    };
    let headlines = stores.iter().map(|view| headline(view, &view.status.health));
    let text = [text].into_iter().chain(headlines).collect::<Vec<_>>().join("\n\n");
    let mut value = json!({"keyObjects": rings.iter().map(item).collect::<Vec<_>>(), "signingProfiles": profiles.iter().map(item).collect::<Vec<_>>()});
    if !leftovers.is_empty() {
        value["deletedProfiles"] = json!(leftovers);
    }
    if !stores.is_empty() {
        value["jwksStores"] = stores.iter().map(item).collect();
    }
    options.output.print(&value, text)?;
    Ok(Exit::Yes)
}

fn item<S: Spec>(view: &Custom<S>) -> Value {
    json!({"namespace": view.object.namespace, "name": view.object.name, "status": view.status})
}

fn tables(
    rings: &[KeyObjectView],
    profiles: &[ProfileView],
    with_namespace: bool,
    now: Timestamp,
) -> String {
    let row =
        |object: &keywright_keys::ObjectRef, health: &Conditions, facts: [Option<String>; 2]| {
            let [ready, reason, _] = readiness(health);
            let name = if with_namespace { object.to_string() } else { object.name.to_string() };
            [name, ready, reason]
                .into_iter()
                .chain(facts.map(|fact| fact.unwrap_or("-".into())))
                .collect::<Vec<_>>()
        };
    let rings = rings.iter().map(|view| {
        let next = timeline::time(view.status.next_rotation.as_ref()).map(|at| relative(at, now));
        row(&view.object, &view.status.health, [view.status.active.clone(), next])
    });
    let profiles = profiles.iter().map(|view| {
        row(
            &view.object,
            &view.status.health,
            [
                view.status.signing_key.as_ref().map(|key| key.key_id.clone()),
                view.status.config_map.clone(),
            ],
        )
    });
    let tables: [(_, Vec<_>); 2] = [
        (["KEYOBJECT", "READY", "STATUS", "ACTIVE", "NEXT ROTATION"], rings.collect()),
        (["SIGNINGPROFILE", "READY", "STATUS", "SIGNS WITH", "CONFIGMAP"], profiles.collect()),
    ];
    tables
        .iter()
        .filter(|(_, rows)| !rows.is_empty())
        .map(|(header, rows)| table(header, rows))
        .collect::<Vec<_>>()
        .join("\n\n")
}

/// The keys that deleted profiles keep for their last tokens.
fn deleted(leftovers: &[Leftover], with_namespace: bool, now: Timestamp) -> Option<String> {
    let mut rows = Vec::new();
    for Leftover { profile, config_map, keys } in leftovers {
        let name = if with_namespace { profile.to_string() } else { profile.name.to_string() };
        rows.extend(keys.iter().map(|key| {
            let facts =
                [key.key_id.clone(), config_map.clone(), key.until.map(|at| relative(at, now))];
            let facts = facts.map(|fact| fact.unwrap_or("-".into()));
            [name.clone(), key.kid.clone()].into_iter().chain(facts).collect()
        }));
    }
    let header = ["DELETED PROFILE", "STILL VERIFIES", "VERSION", "CONFIGMAP", "ENDS"];
    (!rows.is_empty()).then(|| table(&header, &rows))
}

fn headline<S: Spec>(view: &Custom<S>, health: &Conditions) -> String {
    let [ready, reason, message] = readiness(health);
    let state = if ready == "True" { "ready" } else { "NOT ready" };
    let warnings = health.conditions.iter().filter(|condition| {
        !["Ready", "Reconciling", "Stalled", &reason].contains(&condition.type_.as_str())
    });
    let warnings: String = warnings
        .map(|warning| format!("\n  warning, {}: {}", warning.reason, warning.message))
        .collect();
    format!("{} {} is {state} ({reason}): {message}{warnings}", S::resource().kind, view.object)
}

fn profile(view: &ProfileView) -> String {
    let mut keys: Vec<_> = view.status.keys.iter().collect();
    keys.sort_by_key(|key| (&key.key_object, key.key_id.len(), &key.key_id));
    let signs = |key| if view.status.signing_key.as_ref() == Some(key) { "signs" } else { "" };
    let rows: Vec<Vec<String>> = keys
        .into_iter()
        .map(|key| vec![format!("  {}", key.kid), key.key_id.clone(), signs(key).into()])
        .collect();
    let stores = view.status.stores.iter().map(|store| {
        let peers = Some(store.peers.join(",")).filter(|peers| !peers.is_empty());
        let facts = [peers, store.url.clone()].map(|fact| fact.unwrap_or("-".into()));
        [format!("  {}", store.name), store.state.clone()].into_iter().chain(facts).collect()
    });
    let tables: [(&[&str], Vec<Vec<String>>); 2] = [
        (&["  KID", "VERSION", ""], rows),
        (&["  STORE", "STATE", "PEERS", "URL"], stores.collect()),
    ];
    let tables =
        tables.iter().filter(|(_, rows)| !rows.is_empty()).map(|(it, rows)| table(it, rows));
    [headline(view, &view.status.health)].into_iter().chain(tables).collect::<Vec<_>>().join("\n\n")
}

//! What the teams have in Git: three KeyObjects and three SigningProfiles.
//!
//! ```text
//! team/a ----+--> team/api --> a copy in the namespace mirror
//!            +--> team/web     (shares the union of team with api)
//! team/b ----+--> gateway/guest
//! team/data       (encrypts)
//! ```

use keywright_crds::names;
use keywright_keys::Algorithm;
use serde_json::{Value, json};

use crate::{
    api_server::{Place, Resource},
    time::{Millis, timestamp},
};

pub(crate) const TEAM: &str = "team";
pub(crate) const MIRROR: &str = "mirror";
pub(crate) const TENANT: &str = "tenant";
pub(crate) const EXPORTED: &str = "exported";
/// The index of the ring that encrypts.
pub(crate) const DATA: usize = 2;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Manifests {
    pub rings: [Ring; 3],
    pub profiles: [Profile; 3],
}

/// Durations are in seconds.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Ring {
    pub name: &'static str,
    pub is_deleted: bool,
    pub provider: &'static str,
    pub keys: Vec<(&'static str, Algorithm)>,
    pub every: u64,
    pub publish_ahead: u64,
    pub retain_for: u64,
    pub has_standby: bool,
    pub trigger: u64,
    pub is_suspended: bool,
    pub is_shared: bool,
    pub is_labelled: bool,
    pub destroys: bool,
    pub is_exported: bool,
    /// The Secret that its first key comes from.
    pub import: Option<String>,
    pub revoke: Vec<Revocation>,
    pub rotate: Option<String>,
    pub rotate_now: Option<String>,
    /// Whether it rotates only in the first 30 seconds of each even minute.
    pub has_window: bool,
    pub rotates_at: Option<Millis>,
    pub needs_approval: bool,
    pub approve: Option<String>,
    /// Whether its object has a second name, and is renamed from the first.
    pub is_renamed: bool,
    /// The ids of versions of a key for data.
    pub disable: Vec<String>,
    pub recover: Vec<String>,
    /// Each with whether it is forced.
    pub destroy: Vec<(String, bool)>,
    /// Whether a key for data has a `retainFor`, which admission warns of.
    pub lets_data_expire: bool,
    pub max_messages: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Profile {
    pub namespace: &'static str,
    pub name: &'static str,
    pub is_deleted: bool,
    /// With none, it selects the rings that are labelled.
    pub rings: Vec<usize>,
    pub algorithms: Vec<Algorithm>,
    pub providers: Vec<&'static str>,
    pub max_ttl: u64,
    pub kid: &'static str,
    pub has_copy: bool,
    pub has_store: bool,
    pub is_renamed: bool,
    pub revoke: Vec<Revocation>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Revocation {
    /// The name that the manifest gives: an id, a Key ID or a kid.
    pub target: String,
    /// The key that is meant, as the checks know it.
    pub key: String,
}

impl Manifests {
    /// Everything in software, with nothing out of the ordinary.
    pub(crate) fn plain() -> Self {
        let ring = |name, algorithm| Ring {
            name,
            provider: "software",
            keys: vec![("main", algorithm)],
            every: 300,
            publish_ahead: 40,
            retain_for: 120,
            has_standby: true,
            is_shared: name == "b",
            is_labelled: name != "data",
            ..Ring::default()
        };
        let profile = |namespace, name, rings| Profile {
            namespace,
            name,
            rings,
            algorithms: vec![Algorithm::Es256, Algorithm::EdDsa],
            max_ttl: 60,
            kid: "ProfileHash",
            has_copy: name == "api",
            ..Profile::default()
        };
        Self {
            rings: [
                ring("a", Algorithm::Es256),
                ring("b", Algorithm::EdDsa),
                ring("data", Algorithm::A256Gcm),
            ],
            profiles: [
                profile(TEAM, "api", vec![0]),
                profile(TEAM, "web", Vec::new()),
                profile("gateway", "guest", vec![1]),
            ],
        }
    }

    /// Whether they let a profile sign with such a key, worked out afresh from the manual.
    pub(crate) fn allows(&self, profile: usize, ring: usize, key: &crate::oracle::Key) -> bool {
        let (index, ring, profile) = (ring, &self.rings[ring], &self.profiles[profile]);
        let is_selected = match profile.rings[..] {
            [] => ring.is_labelled,
            _ => profile.rings.contains(&index),
        };
        is_selected
            && !(ring.is_deleted || profile.is_deleted)
            && (profile.namespace == TEAM || ring.is_shared)
            && ring.keys.iter().any(|(name, _)| *name == key.blueprint.name)
            && profile.algorithms.contains(&key.blueprint.spec.algorithm)
            && (profile.providers.is_empty()
                || profile.providers.contains(&key.blueprint.provider.as_str()))
    }

    /// Each object, or `None` for one that is not to be there.
    pub(crate) fn objects(&self) -> Vec<(Place, Option<Value>)> {
        let rings = self.rings.iter().flat_map(|ring| {
            [false, true].map(|is_renamed| {
                let is_there = is_renamed == ring.is_renamed && !ring.is_deleted;
                (Ring { is_renamed, ..ring.clone() }.place(), is_there.then(|| ring.json()))
            })
        });
        let profiles =
            self.profiles.iter().map(|it| (it.place(), (!it.is_deleted).then(|| it.json(self))));
        rings.chain(profiles).collect()
    }
}

impl Ring {
    pub(crate) fn place(&self) -> Place {
        Resource::KeyObject.at(TEAM, &self.object_name())
    }

    pub(crate) fn object_name(&self) -> String {
        format!("{}{}", self.name, if self.is_renamed { "2" } else { "" })
    }

    fn json(&self) -> Value {
        let key =
            |(name, algorithm): &(&str, Algorithm)| json!({"name": name, "algorithm": algorithm});
        let mut spec = json!({
            "providerRef": {"name": self.provider},
            "keys": self.keys.iter().map(key).collect::<Vec<_>>(),
            "rotation": {
                "every": format!("{}s", self.every),
                "publishAhead": format!("{}s", self.publish_ahead),
                "standby": self.has_standby,
                "trigger": self.trigger.to_string(),
            },
            "suspend": self.is_suspended,
            "deletionPolicy": if self.destroys { "Destroy" } else { "Retain" },
            "revoke": requests(&self.revoke),
            "shareSigningWith": Vec::from_iter(self.is_shared.then_some("gateway")),
        });
        if self.name != "data" {
            spec["rotation"]["retainFor"] = format!("{}s", self.retain_for).into();
        }
        if self.name == "data" {
            let entries =
                |ids: &[String]| Value::from_iter(ids.iter().map(|id| json!({"kid": id})));
            (spec["disable"], spec["recover"]) = (entries(&self.disable), entries(&self.recover));
            let destroy = self.destroy.iter().map(|(id, force)| json!({"kid": id, "force": force}));
            (spec["destroy"], spec["destroyWait"]) = (destroy.collect(), "60s".into());
            spec["keys"][0]["retainFor"] = json!(self.lets_data_expire.then_some("45s"));
            spec["keys"][0]["rotateAfterMessages"] = json!(self.max_messages);
        }
        if self.is_renamed {
            spec["renamedFrom"] = self.name.into();
        }
        if self.has_window {
            spec["rotation"]["window"] = json!({"cron": "*/2 * * * *", "duration": "30s"});
        }
        if let Some(at) = self.rotates_at {
            spec["rotation"]["at"] = json!(timestamp(at));
        }
        if self.needs_approval {
            spec["rotation"]["approval"] = json!("Manual");
        }
        if self.is_exported {
            spec["export"] = json!({"secretName": EXPORTED});
        }
        if let Some(secret) = &self.import {
            spec["keys"][0]["import"] = json!({"secretRef": {"name": secret}});
        }
        let metadata = json!({
            "labels": {"use": if self.is_labelled { "tokens" } else { "nothing" }},
            "annotations": {names::ROTATE: self.rotate, names::ROTATE_NOW: self.rotate_now, names::APPROVE: self.approve},
        });
        json!({"metadata": metadata, "spec": spec})
    }
}

impl Profile {
    pub(crate) fn place(&self) -> Place {
        Resource::SigningProfile.at(self.namespace, self.name)
    }

    pub(crate) fn config_map(&self) -> Place {
        let name = format!("{}-{}", self.name, if self.is_renamed { "keys" } else { "jwks" });
        Resource::ConfigMap.at(self.namespace, &name)
    }

    fn json(&self, all: &Manifests) -> Value {
        let mut rings: Vec<Value> = self
            .rings
            .iter()
            .map(|index| json!({"name": all.rings[*index].object_name()}))
            .collect();
        rings.extend(
            rings.is_empty().then(|| json!({"selector": {"matchLabels": {"use": "tokens"}}})),
        );
        if self.namespace != TEAM {
            rings.iter_mut().for_each(|ring| ring["namespace"] = TEAM.into());
        }
        let mut spec = json!({
            "keyObjects": rings,
            "algorithms": self.algorithms,
            "providers": self.providers,
            "kid": self.kid,
            "token": {"maxTTL": format!("{}s", self.max_ttl)},
            "publish": {"configMapName": self.config_map().name},
        });
        if self.has_copy {
            spec["publish"]["namespaceSelector"] = json!({"matchLabels": {"name": MIRROR}});
        }
        if self.has_store {
            spec["publish"]["stores"] = json!([{"name": crate::peers::STORE}]);
        }
        let revoke = (!self.revoke.is_empty()).then(|| requests(&self.revoke).to_string());
        json!({"metadata": {"annotations": {names::REVOKE: revoke}}, "spec": spec})
    }
}

fn requests(all: &[Revocation]) -> Value {
    all.iter().map(|it| json!({"kid": it.target, "reason": "compromised"})).collect()
}

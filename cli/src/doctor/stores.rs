//! Whether the JWKSStores are well, and what a verifier finds at their public URLs.

use clap::ValueEnum;
use futures::StreamExt;
use keywright_crds::JwksStoreSpec;
use keywright_keys::{
    Algorithm::{self, Es256, Es384, Es512, Rs256, Rs384, Rs512},
    Usage, jwks,
    profile::{History, StoreCopy},
    quoted,
    stores::FILES,
};
use keywright_providers::bucket::{Object, fetch_public};
use keywright_store::{Link, World, api};
use serde_json::Value;

use super::{Check, Finding, publication::unwell};

/// A cloud that takes an issuer's tokens in exchange for its own.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum Cloud {
    Aws,
    Entra,
    Google,
}

/// `None` if there is no store. What one of `clouds` would refuse is a finding, and otherwise a note.
pub(super) async fn check(world: &World, clouds: &[Cloud]) -> Option<Check> {
    if let Err(error) = world.cluster_api().load_stores().await {
        return Some(Check::of("stores", Err(error.into())));
    }
    let (stores, mut check) = (world.catalog.stores.all(), Check::of("stores", Ok(Vec::new())));
    for view in &stores {
        let health = &view.status.health;
        let silent = health.get("PeerSilent").map(|it| {
            Finding::new(
                format!("a peer of the JWKSStore {} holds rotation", view.object),
                &it.message,
            )
        });
        check.findings.extend(unwell(view, health).into_iter().chain(silent));
        let Ok(spec) = &view.spec else { continue };
        let stored = world.histories.linked(Link::store(&view.object.name));
        let histories = stored.iter().flat_map(|stored| &stored.record);
        let in_use: Vec<_> =
            histories.filter_map(|it| Some((it, it.store(&view.object.name)?))).collect();
        // A URL that does not answer would take its deadline for every profile.
        let mut reads =
            futures::stream::iter(&in_use).map(|(it, copy)| read(spec, it, copy)).buffered(8);
        while let Some(found) = reads.next().await {
            let is_unreadable = found.is_err();
            check.findings.extend(found.unwrap_or_else(|finding| vec![finding]));
            if is_unreadable {
                break;
            }
        }
        for (history, _) in in_use.iter().filter(|(_, copy)| copy.remove_at.is_none()) {
            check_clouds(&mut check, spec, history, clouds);
        }
    }
    if stores.is_empty() && !clouds.is_empty() {
        check
            .findings
            .push(Finding::new("there is no JWKSStore", "apply one, and name it in a profile"));
    }
    Some(check).filter(|check| !stores.is_empty() || !check.findings.is_empty())
}

/// Fetches a profile's files as a verifier does.
async fn read(
    spec: &JwksStoreSpec,
    history: &History,
    copy: &StoreCopy,
) -> Result<Vec<Finding>, Finding> {
    let base = spec.url_of(&history.header.owner);
    let fetch = async |file: &str| {
        let name = FILES.iter().find(|(known, _)| *known == file).map_or(file, |(_, name)| name);
        let url = format!("{base}/{name}");
        let fix = "let everyone read the bucket's objects, or correct spec.publicURL";
        let found = fetch_public(&url, spec.ca_bundle()).await;
        let unreadable = |why: String| Finding::new(format!("{url} cannot be read: {why}"), fix);
        found.map(|object| (url.clone(), object)).map_err(|problem| unreadable(problem.message))
    };
    if copy.keys.is_empty() {
        return Ok(Vec::new());
    }
    let (url, set) = fetch(jwks::JWKS).await?;
    let mut findings = Vec::from_iter(
        judge_set(&set, spec, history, copy)
            .map(|(what, fix)| Finding::new(format!("{url} {what}"), fix)),
    );
    if let Some(issuer) = &history.issuer {
        let (url, document) = fetch(jwks::DISCOVERY).await?;
        let document: Value = serde_json::from_slice(&document.bytes).unwrap_or_default();
        if document["issuer"] != **issuer {
            let problem = format!("{url} does not have the issuer {}", quoted(issuer));
            findings.push(Finding::new(problem, STALE));
        }
    }
    Ok(findings)
}

fn judge_set(
    set: &Object,
    spec: &JwksStoreSpec,
    history: &History,
    copy: &StoreCopy,
) -> Option<(String, &'static str)> {
    let (keys, now) = (jwks::parse_set(&String::from_utf8_lossy(&set.bytes)), api::now());
    let mut revoked = history.revoked.iter().map(|item| &item.kid);
    let mut due = history.entries.iter().map(|entry| &entry.kid);
    let is_lacking = |kid: &&String| {
        copy.keys.get(*kid).is_some_and(|it| it.since < now) && !keys.contains_key(*kid)
    };
    let has_peers = !copy.peers.is_empty();
    let mut unknown = keys.keys().filter(|kid| !has_peers && !copy.keys.contains_key(*kid));
    if let Some(kid) = revoked.find(|kid| keys.contains_key(*kid)) {
        Some((format!("still has the revoked key {}", quoted(kid)), STALE))
    } else if let Some(kid) = due.find(is_lacking) {
        Some((format!("lacks the key {}", quoted(kid)), STALE))
    } else if let Some(kid) = unknown.find(|kid| history.entries.iter().all(|it| it.kid != **kid)) {
        Some((format!("has the key {}, which this cluster does not publish", quoted(kid)), STALE))
    } else if !has_peers && Ok(set.max_age()) > spec.max_age().map_err(drop) {
        let fix =
            "rotation allows only for spec.maxAge; raise that, or have the CDN keep the header";
        Some((format!("may be cached for {}s", set.max_age()), fix))
    } else {
        None
    }
}

fn check_clouds(check: &mut Check, spec: &JwksStoreSpec, history: &History, asked: &[Cloud]) {
    let profile = &history.header.owner;
    let mut fitting = Vec::new();
    for cloud in Cloud::value_variants() {
        match cloud.objection(&spec.url_of(profile), history) {
            Some(fix) if asked.contains(cloud) => {
                let problem = format!("{} would refuse the tokens of {profile}", cloud.name());
                check.findings.push(Finding::new(problem, fix));
            }
            Some(fix) => fitting.push(format!("not {} ({fix})", cloud.name())),
            None => fitting.push(cloud.name().to_owned()),
        }
    }
    if asked.is_empty() && history.issuer.is_some() {
        check.notes.push(format!("{profile} suits {}", fitting.join("; ")));
    }
}

impl Cloud {
    fn name(self) -> &'static str {
        match self {
            Self::Aws => "AWS",
            Self::Entra => "Entra",
            Self::Google => "Google",
        }
    }

    /// What to change, for the first of its demands that a profile at `url` does not meet.
    fn objection(self, url: &str, history: &History) -> Option<String> {
        let takes: &[Algorithm] = match self {
            Self::Aws => &[Rs256, Rs384, Rs512, Es256, Es384, Es512],
            Self::Entra => &[Rs256],
            Self::Google => &[Rs256, Es256],
        };
        let mut signing =
            history.entries.iter().filter(|it| it.signs && it.algorithm.usage() == Usage::Sig);
        let host = url.strip_prefix("https://").and_then(|rest| rest.split('/').next());
        let published = history.entries.iter().filter(|entry| entry.public_key.is_some());
        let audiences = &history.audiences;
        if history.issuer.as_deref().map(|it| it.trim_end_matches('/')) != Some(url) {
            Some(format!("set token.issuer to {url}"))
        } else if host.is_none() {
            Some("give the store an https publicURL".into())
        } else if signing.any(|entry| !takes.contains(&entry.algorithm)) {
            Some(format!("sign only with {}", Algorithm::list(takes)))
        } else if self == Self::Aws && host.is_some_and(|host| host.contains(':')) {
            Some("give the store a publicURL with no port".into())
        } else if self != Self::Google && published.count() > MAX_KEYS {
            Some(format!("publish at most {MAX_KEYS} keys"))
        } else if self == Self::Entra
            && !audiences.is_empty()
            && audiences.iter().all(|it| it != ENTRA)
        {
            Some(format!("add {ENTRA} to token.audiences"))
        } else {
            None
        }
    }
}

const STALE: &str = "a cache may keep an old file for spec.maxAge. If it lasts, see the profile's \
                     status, and check that spec.publicURL leads to this bucket";
const ENTRA: &str = "api://AzureADTokenExchange";
const MAX_KEYS: usize = 100;

//! What a revocation is about, and what will come of it.

use anyhow::{Context, ensure};
use keywright_crds::VersionStatus;
use keywright_keys::{KeyId, Reason, quoted};
use keywright_store::{KeyObjectView, ProfileView};

/// The KeyObject and its versions that are meant. A named one may know kids that status does not show.
pub(super) fn choose<'a>(
    rings: &'a [KeyObjectView],
    profiles: &[ProfileView],
    kid: Option<&str>,
    is_named: bool,
) -> anyhow::Result<(&'a KeyObjectView, Vec<&'a VersionStatus>)> {
    let is_meant = |view: &KeyObjectView, version: &VersionStatus| match kid {
        None => ["Valid", "Retained"].contains(&version.state.as_str()),
        Some(kid) => {
            let mut published = profiles.iter().flat_map(|profile| &profile.status.keys);
            [Some(&version.id), Some(&version.key_id), version.thumbprint.as_ref()]
                .contains(&Some(&kid.to_owned()))
                || published.any(|key| {
                    key.kid == kid
                        && key.key_object == view.object.name
                        && key.key_id == version.key_id
                })
        }
    };
    let meant = rings.iter().map(|view| {
        (
            view,
            view.status
                .versions
                .iter()
                .filter(|version| is_meant(view, version))
                .collect::<Vec<_>>(),
        )
    });
    let mut found: Vec<_> =
        meant.filter(|(_, versions)| !versions.is_empty() || is_named).collect();
    ensure!(found.len() < 2, "several KeyObjects have this kid; put the name of one before it");
    found.pop().with_context(|| match kid {
        Some(kid) if rings.iter().any(|view| view.object.name == kid) => format!("say which version of {kid}: add a kid, or --all"),
        Some(kid) => format!("no KeyObject here shows the kid {}; check -n, put the KeyObject's name before it, or use --profile", quoted(kid)),
        None => "it has no valid or retained version".to_owned(),
    })
}

pub(super) fn consequences(
    view: &KeyObjectView,
    versions: &[&VersionStatus],
    kid: Option<&str>,
) -> String {
    let names = versions
        .iter()
        .map(|version| format!("{} v{}", version.name, version.version))
        .collect::<Vec<_>>()
        .join(", ");
    let names = match kid {
        Some(kid) if names.is_empty() => format!("the version with the kid {}", quoted(kid)),
        None if names.is_empty() => "every published version".to_owned(),
        _ => names,
    };
    let mut lines = vec![format!(
        "This revokes {names} of {} at once. Its tokens stop verifying as each verifier fetches \
         the JWKS anew.",
        view.object
    )];
    let is_spared = |version: &&VersionStatus| {
        version.state == "Valid" && !version.active && !versions.contains(version)
    };
    for active in versions.iter().filter(|version| version.active) {
        let rotates = view
            .spec
            .iter()
            .flat_map(|spec| &spec.keys)
            .any(|key| key.rotate && key.name() == active.name);
        lines.push(match view.status.versions.iter().filter(is_spared).find(|standby| standby.name == active.name) {
            Some(heir) if heir.device.is_some() => format!("{} v{}, which is published already, takes over if its device answers. Otherwise a new key does, and verifiers reject its tokens until they have fetched it.", heir.name, heir.version),
            Some(heir) => format!("The standby {} v{}, which is published already, takes over.", heir.name, heir.version),
            None if rotates => format!("A new {} key takes over. Verifiers reject its tokens until they have fetched it.", active.name),
            None => format!("{} has rotate: false, so nothing takes its place.", active.name),
        });
    }
    let may_be_meant = |version: &&VersionStatus| versions.is_empty() || versions.contains(version);
    if view.status.versions.iter().filter(may_be_meant).any(|version| version.usage == "enc") {
        lines.push("What it has encrypted can no longer be decrypted: rewrap that first.".into());
    }
    let is_in_ledger = |version: &VersionStatus| {
        version.key_id.parse::<KeyId>().is_ok_and(|key_id| key_id.backend().keeps_keys_in_ledger())
    };
    if view.status.versions.iter().filter(is_spared).any(is_in_ledger) {
        lines.push(format!("Warning: a leaked ledger or etcd backup holds the standby too. If that is what leaked, run: keywright revoke {} --all", view.object.name));
    }
    lines.extend(stranded_export(view));
    if kid.is_none() && versions.iter().filter(|version| version.state == "Retained").count() >= 100
    {
        lines.push(
            "Status shows only 100 retained versions. Run this again until it shows none.".into(),
        );
    }
    lines.join("\n")
}

/// Without its ledger the operator leaves an exported Secret alone: it may be the keys' last copy.
fn stranded_export(view: &KeyObjectView) -> Option<String> {
    let secret = &view.spec.as_ref().ok()?.export.as_ref()?.secret_name;
    let stalled = view.status.health.get("Stalled")?;
    let lacks_ledger = [Reason::LedgerMissing, Reason::LedgerUnreadable]
        .iter()
        .any(|reason| reason.to_string() == stalled.reason);
    lacks_ledger.then(|| {
        format!(
            "Warning: the exported Secret keeps the key while the ledger is missing or unreadable. \
             To take it from pods, save the other keys in it and run: kubectl delete secret {secret} -n {}",
            view.object.namespace
        )
    })
}

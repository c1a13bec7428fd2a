//! Tells at admission of a key that its backend cannot make or take in.

use keywright_crds::KeyEntry;
use keywright_keys::{Backend, Problem, Reason};

use crate::{KeyObjectView, ProviderView};

/// An entry that the object had already is left alone, so that it keeps no revocation out.
pub(crate) fn check(
    view: &KeyObjectView,
    old: Option<&KeyObjectView>,
    provider: &ProviderView,
) -> Result<(), Problem> {
    let Ok(spec) = &view.spec else { return Ok(()) };
    let earlier = old.and_then(|old| old.spec.as_ref().ok());
    let earlier = earlier.filter(|earlier| earlier.provider() == spec.provider());
    for (index, entry) in spec.keys.iter().enumerate() {
        if earlier.is_some_and(|earlier| earlier.keys.contains(entry)) {
            continue;
        }
        check_devices(entry, provider).map_err(|it| it.at(format!("spec.keys[{index}]")))?;
    }
    Ok(())
}

/// The warnings for new imports that the backend cannot take. They refuse nothing, since the ledger
/// may have the key already, from before a move and a restore.
pub(crate) fn doubts(
    view: &KeyObjectView,
    old: Option<&KeyObjectView>,
    backend: Backend,
) -> Vec<Problem> {
    let known: Vec<_> = old
        .iter()
        .flat_map(|old| &old.spec)
        .flat_map(|spec| &spec.keys)
        .map(|it| &it.import)
        .collect();
    let entries = view.spec.iter().flat_map(|spec| &spec.keys).enumerate();
    let doubt = |(index, entry): (usize, &KeyEntry)| {
        let import = entry.import.as_ref().filter(|_| !known.contains(&&entry.import))?;
        let is_software = backend.keeps_keys_in_ledger();
        let message = match import.backend_key.as_deref() {
            Some(_) if is_software => {
                format!("{backend} has no keys to adopt; use import.secretRef")
            }
            Some(key) if key.ends_with("/*") && backend != Backend::Vault => {
                "only vault adopts all versions at once; remove the /*".into()
            }
            None if !is_software && backend != Backend::Pkcs11 => format!(
                "{backend} takes in no private key; import it on a software provider and then change \
                 the provider, or use import.backendKey"
            ),
            _ => return None,
        };
        Some(Problem::new(Reason::NotAdoptable, message).at(format!("spec.keys[{index}].import")))
    };
    entries.filter_map(doubt).collect()
}

fn check_devices(entry: &KeyEntry, provider: &ProviderView) -> Result<(), Problem> {
    let status = &provider.status;
    let is_known =
        !status.devices.is_empty() && status.health.observed_generation == provider.generation;
    if !is_known || status.algorithms.iter().any(|name| name == entry.algorithm.name()) {
        return Ok(());
    }
    let message = format!(
        "no device of the KeyProvider {} has {}; they have {}",
        provider.object.name,
        entry.algorithm,
        status.algorithms.join(", ")
    );
    Err(Problem::new(Reason::UnsupportedAlgorithm, message))
}

//! The authorities that clients trust at one time, and the steps from one to the next.

use std::{sync::Arc, time::Duration};

use rustls::pki_types::{CertificateDer, pem::PemObject};
use zeroize::Zeroizing;

use super::Pair;

/// The authority that signs, and during a replacement the one before or after it.
pub struct Root {
    /// What clients trust. The certificate that signs comes first.
    pub certificate_pem: String,
    pub(crate) active: Arc<Pair>,
    pub(super) next: Option<Arc<Pair>>,
    pub(super) former: Option<Arc<Pair>>,
}

/// What a replacement needs next.
pub(super) enum Step {
    Settled,
    Wait,
    /// With words for the log.
    Store(Root, &'static str),
}

impl Root {
    pub(super) fn new(
        active: Arc<Pair>,
        next: Option<Arc<Pair>>,
        former: Option<Arc<Pair>>,
    ) -> Self {
        let mut root = Self { certificate_pem: String::new(), active, next, former };
        let own: String = root.pairs().flat_map(|pair| pair.chain_pem().next()).collect();
        let mut issuers = String::new();
        for issuer in root.pairs().flat_map(|pair| pair.chain_pem().skip(1)) {
            if !issuers.contains(issuer) {
                issuers.push_str(issuer);
            }
        }
        root.certificate_pem = if issuers.is_empty() { own } else { own + ISSUERS + &issuers };
        root
    }

    /// A key for one purpose, the same at every replica for as long as the authority lasts.
    pub fn derive_key(&self, purpose: &str) -> Zeroizing<[u8; 32]> {
        self.active.derive_key(purpose)
    }

    /// That key under each trusted authority, since replicas do not all switch at one instant.
    pub fn derive_keys(&self, purpose: &str) -> Vec<Zeroizing<[u8; 32]>> {
        self.pairs().map(|pair| pair.derive_key(purpose)).collect()
    }

    /// `has_waited` says that clients have had their time to read this root's certificates.
    pub(super) fn step(&self, wanted: &Arc<Pair>, has_waited: bool) -> Step {
        let (active, former) = (self.active.clone(), self.former.clone());
        if *wanted == active {
            return match (&self.next, &self.former) {
                (None, None) => Step::Settled,
                (Some(_), _) => Step::Store(
                    Self::new(active, None, former),
                    "the new certificate authority is no longer wanted",
                ),
                (None, Some(_)) if has_waited => Step::Store(
                    Self::new(active, None, None),
                    "the former certificate authority is no longer trusted",
                ),
                (None, Some(_)) => Step::Wait,
            };
        }
        if self.next.as_ref() != Some(wanted) {
            let root = Self::new(active, Some(wanted.clone()), former);
            return Step::Store(root, "a new certificate authority is published, and signs later");
        }
        // Waiting past the old one's end would fail every client, not only those who are behind.
        if has_waited || active.ends_within(LAST_MOMENT) {
            let root = Self::new(wanted.clone(), None, Some(active));
            return Step::Store(root, "the new certificate authority signs");
        }
        Step::Wait
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        self.certificate_pem == other.certificate_pem
    }

    fn pairs(&self) -> impl Iterator<Item = &Arc<Pair>> {
        [&self.active].into_iter().chain(&self.next).chain(&self.former)
    }
}

/// The certificates in a published `ca.crt` whose keys Keywright has. Their issuers are left out,
/// because those vouch for others too.
pub fn own_certificates(ca_pem: &[u8]) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let text = String::from_utf8_lossy(ca_pem);
    let own = text.split(ISSUERS).next().unwrap_or_default();
    Ok(CertificateDer::pem_slice_iter(own.as_bytes()).collect::<Result<_, _>>()?)
}

/// Readers of PEM pass over text between its blocks.
const ISSUERS: &str = "# The issuers of the above\n";
const LAST_MOMENT: Duration = Duration::from_secs(60);

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes every step that is due. A step begins a new wait.
    fn after(mut root: Root, wanted: &Arc<Pair>, mut has_waited: bool) -> Root {
        while let Step::Store(next, _) = root.step(wanted, has_waited) {
            (root, has_waited) = (next, false);
        }
        root
    }

    fn trusted(root: &Root) -> Vec<CertificateDer<'static>> {
        own_certificates(root.certificate_pem.as_bytes()).unwrap()
    }

    #[test]
    fn an_authority_is_trusted_for_one_wait_before_it_signs_and_one_after() {
        let [old, new] = [(); 2].map(|()| Arc::new(Pair::generate().unwrap()));
        let [old_der, new_der] =
            [&old, &new].map(|pair| trusted(&Root::new(pair.clone(), None, None)).remove(0));

        let root = after(Root::new(old.clone(), None, None), &new, true);
        assert!(root.active == old);
        assert_eq!(trusted(&root), [old_der.clone(), new_der.clone()]);
        let challenge_key = root.derive_key("test");

        let root = after(root, &new, true);
        assert!(root.active == new);
        assert_eq!(trusted(&root), [new_der.clone(), old_der]);
        assert!(root.derive_keys("test").contains(&challenge_key));

        let root = after(root, &new, true);
        assert_eq!(trusted(&root), [new_der]);
        assert!(!root.derive_keys("test").contains(&challenge_key));
        assert!(matches!(root.step(&new, false), Step::Settled));
    }

    #[test]
    fn a_change_of_mind_starts_the_wait_again_or_ends_it() {
        let [old, first, second] = [(); 3].map(|()| Arc::new(Pair::generate().unwrap()));
        let root = after(Root::new(old.clone(), Some(first), None), &second, true);
        assert!(root.active == old && root.next == Some(second));
        assert_eq!(trusted(&after(root, &old, false)).len(), 1);
    }
}

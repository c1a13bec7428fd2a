use keywright_keys::{
    ObjectRef, Problem, Reason,
    jwks::UNION_CONFIG_MAP,
    profile::{Compliance, Extras, ProfileSpec},
};

use super::{Labels, at_least_a_second, check_selector, duration, selects};
use crate::{CertificatesSpec, KeyObjectRef, SigningProfileSpec, TokenSpec, names};

impl SigningProfileSpec {
    /// Settings that work, but not as their author may think.
    pub fn warnings(&self) -> Vec<Problem> {
        let of_token = self.token.iter().flat_map(TokenSpec::warnings);
        super::stray_white_space(self).into_iter().chain(of_token).collect()
    }

    /// The model's view of it.
    pub fn profile(&self, object: &ObjectRef) -> Result<ProfileSpec, Problem> {
        for (index, reference) in self.key_objects.iter().enumerate() {
            if reference.name.is_some() == reference.selector.is_some() {
                return Err(Problem::new(Reason::InvalidSpec, "give either name or selector")
                    .at(format!("spec.keyObjects[{index}]")));
            }
            let field = format!("spec.keyObjects[{index}].selector");
            reference.selector.iter().try_for_each(|selector| check_selector(selector, &field))?;
        }
        let mut copies = self.publish.iter().flat_map(|publish| &publish.namespace_selector);
        copies
            .try_for_each(|selector| check_selector(selector, "spec.publish.namespaceSelector"))?;
        let algorithms = Compliance::narrow(self.compliance, &self.algorithms);
        if algorithms.is_empty() {
            let message = "the preset allows none of spec.algorithms; change one or the other";
            return Err(Problem::new(Reason::InvalidSpec, message).at("spec.compliance"));
        }
        let config_map = self.config_map(&object.name);
        if [UNION_CONFIG_MAP, names::CA].contains(&config_map.as_str()) || config_map.len() > 253 {
            let message = format!(
                "give a name of at most 253 characters, other than {UNION_CONFIG_MAP} and {}",
                names::CA
            );
            return Err(Problem::new(Reason::InvalidSpec, message).at("spec.publish.configMapName"));
        }
        let token = self.token.clone().unwrap_or_default();
        token.check()?;
        let mut extras = Extras::default();
        // Only the discovery document has these, and that takes an issuer.
        if token.issuer.is_some() {
            (extras.jwks_uri, extras.token_endpoint) = (token.jwks_uri, token.endpoint);
        }
        extras.pem_files = self.publish.as_ref().is_some_and(|publish| publish.pem_files);
        let field = "spec.token.maxTTL";
        Ok(ProfileSpec {
            object: object.clone(),
            profile_id: self.profile_id.clone().unwrap_or_else(|| object.name.to_string()),
            kid: self.kid,
            algorithms,
            compliance: self.compliance,
            providers: self.providers.clone(),
            tenant: self.tenant.clone(),
            issuer: token.issuer,
            audiences: token.audiences,
            max_ttl: token
                .max_ttl
                .map(|text| at_least_a_second(duration(&text, field)?, field))
                .transpose()?,
            config_map,
            extras,
            certificates: self.certificates.as_ref().and_then(CertificatesSpec::usage),
            stores: self.stores().map(str::to_owned).collect(),
        })
    }

    /// The names of the JWKSStores that it publishes to.
    pub fn stores(&self) -> impl Iterator<Item = &str> {
        self.publish.iter().flat_map(|publish| &publish.stores).map(|store| store.name.as_str())
    }

    /// The name of its ConfigMap, given its own.
    pub fn config_map(&self, name: &str) -> String {
        let stated = self.publish.as_ref().and_then(|publish| publish.config_map_name.clone());
        stated.unwrap_or_else(|| format!("{name}-jwks"))
    }

    /// Checks its tenant against its namespace's labels.
    pub fn check_tenant(&self, namespace_labels: &Labels) -> Result<(), Problem> {
        match (namespace_labels.get(names::TENANT), &self.tenant) {
            (Some(admitted), Some(tenant)) if admitted != tenant => {
                let message = format!(
                    "this namespace is labelled {}={admitted} and admits no other; use that tenant",
                    names::TENANT
                );
                Err(Problem::new(Reason::TenantMismatch, message).at("spec.tenant"))
            }
            _ => Ok(()),
        }
    }

    /// Whether it selects a namespace with these labels for a copy.
    pub fn selects_namespace(&self, labels: &Labels) -> bool {
        let selector =
            self.publish.as_ref().and_then(|publish| publish.namespace_selector.as_ref());
        selector.is_some_and(|selector| selects(selector, labels))
    }
}

impl KeyObjectRef {
    /// Where it looks, for a profile in `home`.
    pub fn namespace<'a>(&'a self, home: &'a str) -> &'a str {
        self.namespace.as_deref().unwrap_or(home)
    }

    /// Whether it names or selects a KeyObject, for a profile in `home`.
    pub fn matches(&self, home: &str, object: &ObjectRef, labels: &Labels) -> bool {
        self.namespace(home) == object.namespace
            && match &self.selector {
                Some(selector) => selects(selector, labels),
                None => self.name.as_deref() == Some(&object.name),
            }
    }
}

/// Whether a `keywright.dev/accept-from` annotation opts in to copies from `home`.
pub fn accepts_copies(accept_from: &str, home: &str) -> bool {
    accept_from.split(',').map(str::trim).any(|listed| listed == "*" || listed == home)
}

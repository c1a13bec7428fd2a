use der::{Tag, Tagged, asn1::PrintableStringRef};
use keywright_keys::{
    Algorithm, Problem, Reason, Usage, certificate::Wanted, profile::CertificateUse, quoted,
};
use x509_cert::{attr::AttributeTypeAndValue, name::Name};

use super::{at_least_a_second, duration};
use crate::{CertificateIssuer, CertificateSpec, CertificatesSpec, Thumbprint};

impl CertificateSpec {
    pub(super) fn wanted(&self, algorithm: Algorithm, field: &str) -> Result<Wanted, Problem> {
        if algorithm.is_symmetric() || algorithm.usage() != Usage::Sig || algorithm.is_national() {
            let message = format!(
                "a certificate is made for RSA, EC, EdDSA and ML-DSA keys that sign, and not for \
                 {algorithm}; remove it"
            );
            return Err(Problem::new(Reason::InvalidSpec, message).at(field));
        }
        distinguished_name(&self.subject).map_err(|it| it.at(format!("{field}.subject")))?;
        let (is_external, field) =
            (self.issuer == CertificateIssuer::External, format!("{field}.validFor"));
        let valid_for = match &self.valid_for {
            Some(_) if is_external => {
                let message = "an external CA decides that; remove it";
                return Err(Problem::new(Reason::InvalidSpec, message).at(field));
            }
            Some(text) => Some(at_least_a_second(duration(text, &field)?, &field)?),
            None => None,
        };
        Ok(Wanted::new(self.subject.clone(), is_external, valid_for))
    }
}

impl CertificatesSpec {
    pub(super) fn usage(&self) -> Option<CertificateUse> {
        let has = |thumbprint| self.header.contains(&thumbprint);
        CertificateUse::new(self.x5c, has(Thumbprint::Sha1), has(Thumbprint::Sha256))
    }
}

/// Reads RFC 4514's form. Spaces may stand around `,` and `=`, as OpenSSL and Windows print them.
pub fn distinguished_name(text: &str) -> Result<Name, Problem> {
    let is_sound = |part: &AttributeTypeAndValue| {
        let bytes = part.value.value();
        let fits_its_type = match part.value.tag() {
            Tag::PrintableString => PrintableStringRef::new(bytes).is_ok(),
            Tag::Ia5String => bytes.is_ascii(),
            tag => tag == Tag::Utf8String,
        };
        fits_its_type
            && str::from_utf8(bytes)
                .is_ok_and(|it| !it.is_empty() && !it.contains(char::is_control))
    };
    let name = without_spaces(text).parse::<Name>().ok();
    name.filter(|name| !name.is_empty() && name.iter().all(is_sound)).ok_or_else(|| {
        let message = format!(
            "{} is no distinguished name; write it like CN=shop,O=Example,C=DE, with \\ before a \
             comma or a plus in a value",
            quoted(text)
        );
        Problem::new(Reason::InvalidSpec, message)
    })
}

fn without_spaces(text: &str) -> String {
    let mut is_escaped = false;
    let parts = text.split(|c| {
        let is_separator = c == ',' && !is_escaped;
        is_escaped = c == '\\' && !is_escaped;
        is_separator
    });
    let tight = parts.map(|part| match part.split_once('=') {
        Some((name, value)) => format!("{}={}", name.trim(), value.trim()),
        None => part.to_owned(),
    });
    tight.collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_read_as_people_write_it_or_refused() {
        for text in [r"CN=shop,O=Bä\, Inc", " cn = shop , O = Bä\\, Inc\n"] {
            assert_eq!(distinguished_name(text).unwrap().to_string(), r"CN=shop,O=Bä\, Inc");
        }
        for text in ["shop", "/CN=shop/O=x", "CN=", "CN=a,", "XY=a", "C=Ö", "CN=a\u{1b}b", ""] {
            assert!(distinguished_name(text).is_err(), "{text:?}");
        }
    }
}

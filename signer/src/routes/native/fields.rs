//! Reads a request's JSON, query and base64url fields, and writes a reply's JSON.

use keywright_keys::quoted;
use serde::Deserialize;

pub(super) use super::super::to_json;
use crate::{
    Refusal, jose,
    service::{Limited, Session},
};

#[derive(Clone, Copy)]
pub(super) struct Input<'a> {
    pub query: &'a str,
    pub body: &'a [u8],
}

impl<'a> Input<'a> {
    pub(super) fn json<T: Deserialize<'a>>(self) -> Result<T, Refusal> {
        // Else `?ttl=1s` would get the longest lifetime. Kubernetes' clients add a timeout.
        let is_ignorable = |pair: &&str| pair.is_empty() || pair.starts_with("timeout=");
        if let Some(pair) = self.query.split('&').find(|pair| !is_ignorable(pair)) {
            let detail = format!("the query {} is unknown; put fields in the body", quoted(pair));
            return Err(Refusal::invalid(detail));
        }
        let body = self.body.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(self.body);
        if !body.trim_ascii_start().starts_with(b"{") {
            return Err(Refusal::invalid("the body must be a JSON object"));
        }
        let mut json = serde_json::Deserializer::from_slice(body);
        let request = serde_path_to_error::deserialize(&mut json).map_err(Refusal::unfit_body)?;
        json.end().map_err(|error| {
            Refusal::invalid(format!("the body must end with its JSON object: {error}"))
        })?;
        Ok(request)
    }

    /// The values of a query that may have each of these parameters once.
    pub(super) fn parameters<const N: usize>(
        self,
        names: [&str; N],
    ) -> Result<[Option<&'a str>; N], Refusal> {
        let mut values = [None; N];
        for pair in self.query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            match names.iter().zip(&mut values).find(|(known, _)| **known == name) {
                Some((_, slot @ None)) => *slot = Some(value),
                _ => {
                    return Err(Refusal::invalid(format!(
                        "the query {} is unknown or repeated; the parameters are {}",
                        quoted(pair),
                        names.join(" and ")
                    )));
                }
            }
        }
        Ok(values)
    }

    /// The value of a query that may have only this one parameter.
    pub(super) fn parameter(self, name: &str) -> Result<Option<&'a str>, Refusal> {
        match self.query.split_once('=') {
            _ if self.query.is_empty() => Ok(None),
            Some((given, value)) if given == name => Ok(Some(value)),
            _ => Err(Refusal::invalid(format!(
                "the query {} is unknown; the one parameter is {name}",
                quoted(self.query)
            ))),
        }
    }
}

/// Decodes a field that holds bytes.
pub(super) fn binary<const LIMIT: usize>(
    field: &str,
    text: &str,
) -> Result<Limited<LIMIT>, Refusal> {
    let bytes = jose::decode_leniently(text)
        .ok_or_else(|| Refusal::invalid(format!("{field} must be base64url")))?;
    Limited::new(field, bytes)
}

/// If the KeyObject is missing, the caller is told that, and not what else is wrong.
pub(super) fn missing_object_or(session: &Session<'_>, bad_field: Refusal) -> Refusal {
    session.check_key_object().err().unwrap_or(bad_field)
}

//! Finds the JWKs in a text, and picks one.

use keywright_keys::{Algorithm, Problem, quoted};
use serde_json::{Deserializer, Value};

use crate::{invalid, json::Json, jwk::Jwk, mismatch, text};

/// The JSON objects of a file: each a JWK or a set.
pub(crate) struct JwkSet(Vec<Json>);

/// A key of a set, and its public half if the set has that too.
pub(crate) struct Picked<'a> {
    pub(crate) key: Jwk<'a>,
    pub(crate) half: Option<Jwk<'a>>,
}

impl JwkSet {
    /// Nothing if the text does not even look like a JWK.
    pub(crate) fn find(text: &str) -> Option<Result<Self, Problem>> {
        let is_quoted = |(at, _): (usize, _)| text[..at].ends_with(['"', '\'', '“', '‘']);
        let mut types = ["kty", "Kty"].into_iter().flat_map(|name| text.match_indices(name));
        let has_type = text.contains('{') && types.any(is_quoted);
        // One that has lost its kty must not pass for a raw secret.
        let has_member = text.trim_start().starts_with('{')
            && !text.contains("-----BEGIN")
            && [r#""keys""#, r#""k""#, r#""crv""#, r#""n""#].iter().any(|name| text.contains(name));
        if !has_type && !has_member {
            return None;
        }
        let escaped = |problem| Self::parse(&text::unescape(text)).map_err(|_| problem);
        Some(Self::parse(text).or_else(escaped))
    }

    /// The key of .NET's `RSA.ToXmlString`.
    pub(crate) fn from_xml(text: &str) -> Option<Self> {
        let (_, inside) = text.split_once("<RSAKeyValue")?;
        Some(Self(vec![Json::rsa_jwk(|name| {
            Some(inside.split_once(&format!("<{name}>"))?.1.split_once('<')?.0)
        })]))
    }

    fn parse(text: &str) -> Result<Self, Problem> {
        let mut set = Self(Vec::new());
        let mut position = 0;
        while let Some(offset) = text[position..].find('{') {
            let start = position + offset;
            position = start + 1;
            // A brace in the text around the key.
            if !text[position..].trim_start().starts_with('"') {
                continue;
            }
            let mut stream = Deserializer::from_str(&text[start..]).into_iter();
            let object = stream.next().transpose().map_err(|error| {
                let line = text[..start].matches('\n').count() + error.line();
                invalid(format!(
                    "the JWK is not valid JSON at line {line}, or is cut short or nested over \
                     127 deep; correct it, or copy it again from its source"
                ))
            })?;
            set.0.extend(object);
            position = start + stream.byte_offset();
        }
        if set.0.is_empty() {
            return Err(invalid("the JWK is not valid JSON; put its names in plain double quotes"));
        }
        Ok(set)
    }

    /// Every key.
    pub(crate) fn all(&self) -> Result<Vec<Jwk<'_>>, Problem> {
        let mut all = Vec::new();
        for Json(object) in &self.0 {
            match (&object["kty"], &object["keys"]) {
                (Value::Null, Value::Array(keys)) => all.extend(keys.iter().map(Jwk)),
                (Value::Null, _) => {
                    return Err(invalid(
                        "the JSON has no kty and no list of keys at its top; \
                         give the JWK or the JWK set alone",
                    ));
                }
                _ => all.push(Jwk(object)),
            }
        }
        Ok(all)
    }

    /// Whether it has JWKs where they belong, and not inside a program's own JSON.
    pub(crate) fn is_bare(&self) -> bool {
        self.all().is_ok_and(|all| all.iter().any(|key| !key.0["kty"].is_null()))
    }

    /// The only key that has this kid and fits this algorithm. Where a set has both halves of a
    /// key, the public one stands for the private one.
    pub(crate) fn pick(
        &self,
        algorithm: Option<Algorithm>,
        kid: Option<&str>,
    ) -> Result<Picked<'_>, Problem> {
        let all = self.all()?;
        let named = self.by_name(&all, algorithm, kid)?;
        Ok(match all.iter().find(|whole| named.is_half_of(**whole)) {
            Some(whole) => Picked { key: *whole, half: Some(named) },
            None => Picked { key: named, half: None },
        })
    }

    fn by_name<'a>(
        &self,
        all: &[Jwk<'a>],
        algorithm: Option<Algorithm>,
        kid: Option<&str>,
    ) -> Result<Jwk<'a>, Problem> {
        if let ([Json(object)], [key]) = (&self.0[..], all)
            && !object["kty"].is_null()
        {
            return Ok(*key);
        }
        let mut named = all.to_vec();
        // Where no key has a kid, the request's can only be a name to give.
        if let Some(kid) = kid.filter(|_| all.iter().any(|key| key.kid().is_some())) {
            named.retain(|key| key.kid() == Some(kid));
            if named.is_empty() {
                let (kid, kids) = (quoted(kid), kids(all));
                return Err(mismatch(format!("the JWK set has no kid {kid}; use one of {kids}")));
            }
        }
        let mut fitting = named.clone();
        fitting.retain(|key| algorithm.is_none_or(|algorithm| key.check(algorithm).is_ok()));
        fitting.dedup();
        // Verifiers know a key by its public half, so that one has the kid of its tokens.
        if let [a, b] = fitting[..] {
            let half = [(a, b), (b, a)].into_iter().find(|(half, whole)| half.is_half_of(*whole));
            fitting = half.map_or(fitting, |(half, _)| vec![half]);
        }
        match (&named[..], &fitting[..], algorithm) {
            ([], ..) => Err(invalid("the JWK set is empty; give one that holds the key")),
            ([key], ..) | (_, [key], _) => Ok(*key),
            (_, [], Some(algorithm)) => Err(mismatch(format!(
                "no key of the JWK set fits {algorithm}; name the algorithm of one of {}",
                kids(&named)
            ))),
            _ => Err(invalid(format!(
                "the JWK set has {} keys that fit; keep one, or pick it by its kid: {}",
                fitting.len(),
                kids(&fitting)
            ))),
        }
    }
}

fn kids(keys: &[Jwk<'_>]) -> String {
    let name = |key: &Jwk<'_>| key.kid().map_or_else(|| "(no kid)".into(), quoted);
    let mut names: Vec<_> = keys.iter().take(MAX_LISTED).map(name).collect();
    if keys.len() > MAX_LISTED {
        names.push(format!("and {} more", keys.len() - MAX_LISTED));
    }
    names.join(", ")
}

const MAX_LISTED: usize = 10;

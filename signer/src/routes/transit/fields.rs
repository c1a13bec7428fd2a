//! Reads a body as loosely as Vault does: numbers and flags may come as strings. A field that no
//! route has taken is refused by name.

use std::{borrow::Cow, fmt, marker::PhantomData};

use keywright_keys::quoted;
use serde::{
    Deserialize, Deserializer,
    de::{Error, MapAccess, SeqAccess, Visitor},
};
use serde_json::value::RawValue;

use crate::{Refusal, jose, service::Limited};

/// The members of a JSON object that have not been taken yet.
#[derive(Default)]
pub(super) struct Fields<'a>(Vec<(Text<'a>, &'a RawValue)>);

/// A string that is copied only if it has escapes.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// The items of a batch, still unread.
struct Items<'a>(Vec<&'a RawValue>);

impl<'a> Fields<'a> {
    pub(super) fn parse(body: &'a [u8]) -> Result<Self, Refusal> {
        match body.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(body).trim_ascii() {
            b"" | b"null" => Ok(Self::default()),
            json if json.starts_with(b"{") => {
                serde_json::from_slice(json).map_err(Refusal::unfit_body)
            }
            _ => Err(Refusal::invalid("the body, and each item of a batch, must be a JSON object")),
        }
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(given, value)| given.0 == name && !is_unset(value))
    }

    /// Drops fields that Vault would not look at either.
    pub(super) fn skip(&mut self, names: &[&str]) {
        self.0.retain(|(given, _)| !names.contains(&&*given.0));
    }

    fn take(&mut self, name: &str) -> Option<&'a RawValue> {
        let index = self.0.iter().position(|(given, _)| given.0 == name)?;
        Some(self.0.remove(index).1).filter(|value| value.get() != "null")
    }

    /// A string, or a number or a flag as it was written.
    pub(super) fn text(&mut self, name: &str) -> Result<Option<Cow<'a, str>>, Refusal> {
        let Some(json) = self.take(name).map(RawValue::get) else { return Ok(None) };
        if !json.starts_with(['"', '{', '[']) {
            return Ok(Some(json.into()));
        }
        let text = serde_json::from_str::<Text<'a>>(json);
        text.map(|it| Some(it.0)).map_err(|_| Refusal::invalid(format!("{name} must be a string")))
    }

    /// The same, where an empty one means the default.
    pub(super) fn word(&mut self, name: &str) -> Result<Option<Cow<'a, str>>, Refusal> {
        Ok(self.text(name)?.filter(|word| !word.is_empty()))
    }

    pub(super) fn number(&mut self, name: &str) -> Result<Option<u64>, Refusal> {
        let wrong =
            |_| Refusal::invalid(format!("{name} must be a whole number, and not negative"));
        self.word(name)?.map(|word| word.parse().map_err(wrong)).transpose()
    }

    pub(super) fn flag(&mut self, name: &str) -> Result<bool, Refusal> {
        match self.word(name)?.as_deref() {
            None | Some("false" | "False" | "FALSE" | "f" | "F" | "0") => Ok(false),
            Some("true" | "True" | "TRUE" | "t" | "T" | "1") => Ok(true),
            Some(_) => Err(Refusal::invalid(format!("{name} must be true or false"))),
        }
    }

    pub(super) fn bytes<const LIMIT: usize>(
        &mut self,
        name: &str,
    ) -> Result<Option<Limited<LIMIT>>, Refusal> {
        self.text(name)?.map(|text| decode(name, &text)).transpose()
    }

    /// The items of `batch_input`.
    pub(super) fn batch(&mut self) -> Result<Option<Vec<&'a RawValue>>, Refusal> {
        let Some(json) = self.take("batch_input") else { return Ok(None) };
        match serde_json::from_str(json.get()) {
            Ok(Items(items)) if !items.is_empty() => Ok(Some(items)),
            _ => Err(Refusal::invalid(format!(
                "batch_input must be a list of 1 to {MAX_ITEMS} objects; split a longer one"
            ))),
        }
    }

    /// Refuses what is left, unless it is empty. Clients send `context: ""` for no context.
    pub(super) fn finish(self) -> Result<(), Refusal> {
        match self.0.iter().find(|(_, value)| !is_unset(value)) {
            None => Ok(()),
            Some((name, _)) => Err(Refusal::invalid(format!(
                "the parameter {} is not supported here, or is given twice; leave it out",
                quoted(&name.0)
            ))),
        }
    }
}

pub(super) fn decode<const LIMIT: usize>(
    name: &str,
    text: &str,
) -> Result<Limited<LIMIT>, Refusal> {
    let bytes = jose::decode_leniently(text)
        .ok_or_else(|| Refusal::invalid(format!("{name} must be base64")))?;
    Limited::new(name, bytes)
}

fn is_unset(value: &RawValue) -> bool {
    ["null", r#""""#, "false", r#""false""#, "0", r#""0""#].contains(&value.get())
}

/// Stops at a limit, since a body of tiny members would take many times its size.
struct Bounded<T>(PhantomData<T>);

impl<'de> Deserialize<'de> for Fields<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Bounded::<Self>(PhantomData))
    }
}

impl<'de> Visitor<'de> for Bounded<Fields<'de>> {
    type Value = Fields<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Fields<'de>, A::Error> {
        let mut fields = Vec::new();
        while let Some(field) = map.next_entry()? {
            if fields.len() == MAX_FIELDS {
                return Err(A::Error::custom(format!("it has more than {MAX_FIELDS} fields")));
            }
            fields.push(field);
        }
        Ok(Fields(fields))
    }
}

impl<'de> Deserialize<'de> for Items<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Bounded::<Self>(PhantomData))
    }
}

impl<'de> Visitor<'de> for Bounded<Items<'de>> {
    type Value = Items<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Items<'de>, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = list.next_element()? {
            if items.len() == MAX_ITEMS {
                return Err(A::Error::custom("it is too long"));
            }
            items.push(item);
        }
        Ok(Items(items))
    }
}

const MAX_FIELDS: usize = 32;
const MAX_ITEMS: usize = 1000;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_has_at_most_32_fields() {
        let parse = |count: usize| {
            let fields: Vec<String> =
                (0..count).map(|number| format!(r#""f{number}":0"#)).collect();
            let body = format!("{{{}}}", fields.join(","));
            Fields::parse(body.as_bytes()).map(|fields| fields.0.len())
        };
        assert_eq!(parse(32), Ok(32));
        assert!(parse(33).unwrap_err().detail.contains("more than 32 fields"));
    }
}

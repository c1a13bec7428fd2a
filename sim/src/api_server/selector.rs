//! Label and field selectors.

use serde_json::Value;

use super::Request;

/// The conditions of a list or a watch. An object must meet them all.
pub(super) struct Selector(Vec<Term>);

struct Term {
    /// The steps from the object to the value.
    path: Vec<String>,
    /// `None` if the value must be absent.
    one_of: Option<Vec<String>>,
}

impl Selector {
    pub(super) fn of(request: &Request) -> Self {
        let mut terms = Vec::new();
        for (name, one_of) in parse(&request.parameter("labelSelector").unwrap_or_default()) {
            terms.push(Term { path: vec!["metadata".into(), "labels".into(), name], one_of });
        }
        for (name, one_of) in parse(&request.parameter("fieldSelector").unwrap_or_default()) {
            terms.push(Term { path: name.split('.').map(str::to_owned).collect(), one_of });
        }
        Self(terms)
    }

    pub(super) fn matches(&self, object: &Value) -> bool {
        self.0.iter().all(|term| {
            let value = term.path.iter().fold(object, |value, step| &value[step]);
            match &term.one_of {
                Some(values) => values.iter().any(|wanted| value == wanted),
                None => value.is_null(),
            }
        })
    }
}

/// Reads `a=1,b in (2,3),!c`.
fn parse(text: &str) -> Vec<(String, Option<Vec<String>>)> {
    let mut is_in_brackets = false;
    let terms = text.split(|character| {
        is_in_brackets ^= "()".contains(character);
        character == ',' && !is_in_brackets
    });
    let read = |term: &str| {
        if let Some(name) = term.strip_prefix('!') {
            return (name.to_owned(), None);
        }
        let pair = term.split_once(" in (").or_else(|| term.split_once('='));
        let (name, values) = pair
            .filter(|(name, _)| !name.ends_with('!'))
            .unwrap_or_else(|| panic!("the API server in memory has no selector {term}"));
        let values = values.trim_end_matches(')').split(',').map(str::to_owned);
        (name.to_owned(), Some(values.collect()))
    };
    terms.filter(|term| !term.is_empty()).map(read).collect()
}

//! Lists and watches.

use std::{
    collections::BTreeMap,
    ops::Bound::{Excluded, Unbounded},
};

use serde_json::{Value, json};

use super::{ApiServer, EXPIRED, Place, Refusal, Request, selector::Selector, status};

/// A client's place in the changes of a collection.
pub struct Watch {
    collection: Place,
    selector: Selector,
    /// The revision up to which the client has been told.
    position: u64,
    seconds: u64,
}

impl Watch {
    pub(super) fn new(collection: Place, request: &Request) -> Self {
        let number = |name| request.parameter(name).and_then(|text| text.parse().ok());
        Self {
            collection,
            selector: Selector::of(request),
            position: number("resourceVersion").expect("a watch begins where a list ended"),
            seconds: number("timeoutSeconds").expect("a watch has a deadline"),
        }
    }

    pub(crate) fn seconds(&self) -> u64 {
        self.seconds
    }

    pub(crate) fn is_behind(&self, server: &ApiServer) -> bool {
        self.position < server.revision()
    }

    /// The event that says how far the client has been told.
    pub(crate) fn bookmark(&self) -> Value {
        let mut object = json!({"metadata": {"resourceVersion": self.position.to_string()}});
        super::write::set_kind(&mut object, self.collection.resource);
        json!({"type": "BOOKMARK", "object": object})
    }
}

impl ApiServer {
    /// What has happened since the watch was last read.
    pub fn events(&self, watch: &mut Watch) -> Vec<Value> {
        if watch.position < self.compacted {
            return vec![json!({"type": "ERROR", "object": status(EXPIRED)})];
        }
        let mut events = Vec::new();
        for change in self.changes_since(watch.position) {
            watch.position += 1;
            if !watch.collection.contains(&change.place) {
                continue;
            }
            let [old, new] = [&change.old, &change.new]
                .map(|object| object.as_deref().filter(|it| watch.selector.matches(it)));
            let (kind, mut object) = match (old, new) {
                (None, None) => continue,
                (None, Some(new)) => ("ADDED", new.clone()),
                (Some(_), Some(new)) => ("MODIFIED", new.clone()),
                (Some(old), None) => ("DELETED", old.clone()),
            };
            object["metadata"]["resourceVersion"] = watch.position.to_string().into();
            events.push(json!({"type": kind, "object": object}));
        }
        events
    }

    /// The objects of one kind that came `after` a place at an earlier revision, in order. It is
    /// lazy, so that a page costs the same however many there are.
    fn objects_at<'a>(
        &'a self,
        revision: u64,
        after: &'a Place,
    ) -> impl Iterator<Item = (&'a Place, Option<&'a Value>)> {
        let is_ahead = |place: &Place| place.resource == after.resource && place > after;
        let changes = self.changes_since(revision).iter().rev().filter(|it| is_ahead(&it.place));
        let mut former = BTreeMap::new();
        changes.for_each(|change| _ = former.insert(&change.place, change.old.as_deref()));
        let present = self.objects.range((Excluded(after), Unbounded));
        let present = present.take_while(|(place, _)| place.resource == after.resource);
        let mut present = present.map(|(place, object)| (place, Some(&**object))).peekable();
        std::iter::from_fn(move || {
            let changed = former.first_key_value().map(|(place, _)| *place);
            present.next_if(|(place, _)| changed.is_none_or(|it| *place < it)).or_else(|| {
                present.next_if(|(place, _)| Some(*place) == changed);
                former.pop_first()
            })
        })
    }

    /// One page. Each page of a list shows the moment of the first.
    pub(super) fn list(&self, collection: &Place, request: &Request) -> Result<Value, Refusal> {
        assert!(request.parameter("resourceVersion").is_none(), "a list is of the present");
        let token = request.parameter("continue").unwrap_or(format!("{}..", self.revision()));
        let [revision, namespace, name] = token.splitn(3, '.').collect::<Vec<_>>()[..] else {
            panic!("{token} is not from this server");
        };
        let (revision, after) =
            (revision.parse().unwrap(), collection.resource.at(namespace, name));
        if revision < self.compacted {
            return Err(EXPIRED);
        }
        let selector = Selector::of(request);
        let after = after.max(collection.clone());
        let mut rest = self.objects_at(revision, &after).filter_map(|(place, object)| {
            Some((place, object.filter(|it| collection.contains(place) && selector.matches(it))?))
        });
        let limit = request.parameter("limit").map_or(usize::MAX, |text| text.parse().unwrap());
        let page: Vec<_> = rest.by_ref().take(limit).collect();
        let mut metadata = json!({"resourceVersion": revision.to_string()});
        if let Some(((last, _), _)) = page.last().zip(rest.next()) {
            metadata["continue"] = format!("{revision}.{}.{}", last.namespace, last.name).into();
        }
        let items: Vec<Value> = page.iter().map(|(_, object)| request.shape(object)).collect();
        Ok(json!({"metadata": metadata, "items": items}))
    }
}

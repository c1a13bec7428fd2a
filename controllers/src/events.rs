//! Sends Kubernetes events in the background. kube's recorder is not used, since it would merge two
//! rotations into one event with the first one's message.

use std::time::Duration;

use futures::StreamExt;
use k8s_openapi::{
    api::{core::v1::ObjectReference, events::v1::Event},
    apimachinery::pkg::apis::meta::v1::MicroTime,
};
use keywright_crds::Conditions;
use keywright_keys::shortened;
use keywright_store::{Custom, Spec, World, api};
use kube::{
    Api,
    api::{ObjectMeta, PostParams},
};
use tokio::{
    sync::{Mutex, mpsc},
    time::Instant,
};

pub(crate) struct Events {
    instance: String,
    sender: mpsc::Sender<Box<Event>>,
    receiver: Mutex<mpsc::Receiver<Box<Event>>>,
    /// Each event that could be spared moves this on by [`SPACING`].
    booked_until: parking_lot::Mutex<Instant>,
}

impl Events {
    pub(crate) fn new(instance: &str) -> Self {
        let (sender, receiver) = mpsc::channel(BACKLOG);
        let (receiver, booked_until) = (Mutex::new(receiver), Instant::now().into());
        Self { instance: shortened(instance, 128), sender, receiver, booked_until }
    }

    pub(crate) fn normal<S: Spec>(&self, about: &Custom<S>, reason: &str, note: &str) {
        log(about, reason, note);
        self.queue(about, "Normal", reason, note);
    }

    /// The same, but past a burst of such events, most are only logged.
    pub(crate) fn unless_many<S: Spec>(&self, about: &Custom<S>, reason: &str, note: &str) {
        log(about, reason, note);
        let (now, mut booked_until) = (Instant::now(), self.booked_until.lock());
        if *booked_until < now + SPACING * BURST {
            *booked_until = now.max(*booked_until) + SPACING;
            self.queue(about, "Normal", reason, note);
        }
    }

    pub(crate) fn warning<S: Spec>(&self, about: &Custom<S>, reason: &str, note: &str) {
        tracing::warn!(kind = S::resource().kind, object = %about.object, reason, "{note}");
        self.queue(about, "Warning", reason, note);
    }

    /// Reports each trouble that the conditions have gained.
    pub(crate) fn troubles<S: Spec>(&self, about: &Custom<S>, old: &Conditions, new: &Conditions) {
        let is_routine =
            |reason: &str| ["Creating", "Deleting", "Destroying", "Resealing"].contains(&reason);
        for condition in new
            .conditions
            .iter()
            .filter(|condition| condition.type_ != "Ready" && !is_routine(&condition.reason))
        {
            if old.get(&condition.type_).is_none_or(|known| known.reason != condition.reason) {
                self.warning(about, &condition.reason, &condition.message);
            }
        }
    }

    /// Sends for as long as it is polled. An event that fails is in the log all the same.
    pub(crate) async fn send(&self, world: &World) {
        let mut receiver = self.receiver.lock().await;
        let sends = futures::stream::poll_fn(|context| receiver.poll_recv(context))
            .enumerate()
            .for_each_concurrent(4, |(number, mut event)| async move {
                // The number keeps apart the names of events of one millisecond.
                let now = world.now();
                let suffix = format!(".{:x}", now.as_nanosecond() + (number % 1_000_000) as i128);
                event.metadata.name.get_or_insert_default().push_str(&suffix);
                event.event_time = Some(MicroTime(now));
                let events: Api<Event> = Api::namespaced(
                    world.client.clone(),
                    event.metadata.namespace.as_deref().unwrap_or_default(),
                );
                if let Err(error) = api::call(events.create(&PostParams::default(), &event)).await {
                    tracing::debug!(%error, "an event was not recorded");
                }
            });
        sends.await;
    }

    fn queue<S: Spec>(&self, about: &Custom<S>, type_: &str, reason: &str, note: &str) {
        let resource = S::resource();
        let namespace =
            Some(about.object.namespace.to_string()).filter(|namespace| !namespace.is_empty());
        let event = Event {
            metadata: ObjectMeta {
                name: Some(shortened(&about.object.name, 200)),
                namespace: namespace.clone().or_else(|| Some("default".into())),
                ..ObjectMeta::default()
            },
            regarding: Some(ObjectReference {
                api_version: Some(resource.api_version),
                kind: Some(resource.kind),
                name: Some(about.object.name.to_string()),
                namespace,
                uid: Some(about.uid.clone()),
                ..ObjectReference::default()
            }),
            type_: Some(type_.into()),
            reason: Some(reason.into()),
            action: Some("Reconcile".into()),
            note: Some(note[..note.floor_char_boundary(MAX_NOTE_BYTES)].into()),
            reporting_controller: Some("keywright.dev/operator".into()),
            reporting_instance: Some(self.instance.clone()),
            ..Event::default()
        };
        if self.sender.try_send(Box::new(event)).is_err() {
            tracing::debug!("too many events are waiting, so one is dropped");
        }
    }
}

/// The log line that goes with a normal event.
fn log<S: Spec>(about: &Custom<S>, reason: &str, note: &str) {
    tracing::info!(kind = S::resource().kind, object = %about.object, reason, "{note}");
}

const BURST: u32 = 20;
const SPACING: Duration = Duration::from_secs(2);
const BACKLOG: usize = 4096;
const MAX_NOTE_BYTES: usize = 1024;

#[cfg(test)]
mod tests {
    use keywright_store::{Cached, KeyObjectView};
    use serde_json::json;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn past_twenty_creations_one_in_two_seconds_gets_an_event() {
        let raw = serde_json::from_value(json!({"metadata": {"name": "api"}})).unwrap();
        let (about, events) = (KeyObjectView::read(raw, None), Events::new("test"));
        for sent in [20, 21, 22] {
            (0..100).for_each(|_| events.unless_many(&about, "Created", ""));
            assert_eq!(events.receiver.lock().await.len(), sent);
            tokio::time::advance(SPACING).await;
        }
    }

    #[test]
    fn a_long_note_is_cut_between_characters_and_a_full_backlog_takes_no_more() {
        let raw = serde_json::from_value(json!({"metadata": {"name": "api"}})).unwrap();
        let (about, events) = (KeyObjectView::read(raw, None), Events::new("test"));
        let fitting = "é".repeat(512);
        events.normal(&about, "Fits", &fitting);
        events.normal(&about, "Cut", &format!("x{fitting}"));
        (2..4097).for_each(|number| events.normal(&about, "Counted", &number.to_string()));

        let mut receiver = events.receiver.into_inner();
        let notes: Vec<String> = std::iter::from_fn(|| receiver.try_recv().ok()?.note).collect();
        assert_eq!(notes[..2], [fitting, format!("x{}", "é".repeat(511))]);
        assert_eq!((notes.len(), &*notes[4095]), (4096, "4095"));
    }
}

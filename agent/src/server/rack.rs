//! The devices that an agent has found. Each driver looks for more on a thread of its own.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    sync::{Arc, Weak},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use keywright_devices::{Driver, Identity};
use parking_lot::Mutex;

use super::worker::Worker;
use crate::wire::{Failure, Inventory, MAX_DEVICES};

pub(super) struct Rack {
    /// By device id. One that is unplugged stays, and is asked until it is back.
    workers: Mutex<BTreeMap<String, Arc<Worker>>>,
    /// How each driver's last look went.
    looks: Mutex<Vec<Option<Result<(), String>>>>,
    started_at: Instant,
    /// The threads that look, one for each driver.
    lookouts: Mutex<Vec<JoinHandle<()>>>,
}

impl Rack {
    pub(super) fn start(drivers: Vec<Box<dyn Driver>>) -> std::io::Result<Arc<Self>> {
        let rack = Arc::new(Self::new(drivers.len()));
        for (index, mut driver) in drivers.into_iter().enumerate() {
            let weak = Arc::downgrade(&rack);
            let lookout = thread::Builder::new().name("discovery".into()).spawn(move || {
                while let Some(()) = Weak::upgrade(&weak).map(|it| it.look(index, &mut *driver)) {
                    thread::sleep(LOOK_EVERY);
                }
            })?;
            rack.lookouts.lock().push(lookout);
        }
        Ok(rack)
    }

    fn new(drivers: usize) -> Self {
        Self {
            workers: Mutex::default(),
            looks: Mutex::new(vec![None; drivers]),
            started_at: Instant::now(),
            lookouts: Mutex::default(),
        }
    }

    /// Waits until a thread that looks for devices has died. A device's own thread needs no such
    /// care, since the next look replaces it.
    pub(super) async fn loses_a_driver(&self) {
        while !self.lookouts.lock().iter().any(JoinHandle::is_finished) {
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    /// Whether each driver has had a first look and each device a first check, or too long for it.
    pub(super) fn has_looked(&self) -> bool {
        let has_searched = self.looks.lock().iter().all(Option::is_some);
        self.started_at.elapsed() > FIRST_LOOK
            || has_searched
                && self.workers.lock().values().all(|it| it.report(Instant::now()).is_some())
    }

    pub(super) fn inventory(&self) -> Inventory {
        let fault = self.looks.lock().iter().flatten().find_map(|look| look.clone().err());
        let devices =
            self.workers.lock().values().filter_map(|it| it.report(Instant::now())).collect();
        Inventory { devices, fault }
    }

    pub(super) fn worker(&self, device: &str) -> Result<Arc<Worker>, Failure> {
        let worker = self.workers.lock().get(device).cloned();
        worker.ok_or_else(|| Failure::NotTried("the agent has not found the device".into()))
    }

    fn look(&self, index: usize, driver: &mut dyn Driver) {
        self.workers.lock().retain(|_, worker| worker.is_alive());
        let known: Vec<String> = self.workers.lock().keys().cloned().collect();
        let look = driver.discover(&known).map_err(|error| error.to_string()).and_then(|found| {
            let mut workers = self.workers.lock();
            for device in found {
                let id = device.identity().id.clone();
                if workers.len() >= MAX_DEVICES {
                    return Err(format!("an agent offers at most {MAX_DEVICES} devices"));
                }
                if let Entry::Vacant(entry) = workers.entry(id) {
                    let Identity { id, model, serial, label, .. } = device.identity();
                    tracing::info!(device = id, model, serial, label, "found a device");
                    entry.insert(Worker::start(device).map_err(|error| error.to_string())?);
                }
            }
            Ok(())
        });
        let earlier = self.looks.lock()[index].replace(look.clone());
        if let Err(error) = &look
            && earlier.as_ref() != Some(&look)
        {
            tracing::warn!(error, "looking for devices fails and is tried again");
        }
    }
}

const LOOK_EVERY: Duration = Duration::from_secs(1);
const FIRST_LOOK: Duration = Duration::from_secs(3);

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{Receiver, sync_channel};

    use keywright_devices::{Access, Device, Fault, Health, Held, Login, Use};
    use keywright_keys::{
        Backend, KeySpec,
        ledger::{Blueprint, Handle, Loss, Made},
    };
    use keywright_providers::{Error, Sealed};
    use zeroize::Zeroizing;

    use super::*;
    use crate::wire::{Job, Reply, Work};

    /// A driver that finds so many devices.
    struct Shelf(usize);

    /// A device that is never there to answer, but for as many keys as it is given.
    struct Unplugged(Identity, Option<Receiver<Made>>);

    fn identity(number: usize) -> Identity {
        Identity {
            backend: Backend::Pkcs11,
            id: number.to_string(),
            serial: None,
            module: None,
            label: None,
            model: String::new(),
            algorithms: Vec::new(),
        }
    }

    impl Driver for Shelf {
        fn discover(&mut self, known: &[String]) -> Result<Vec<Box<dyn Device>>, Error> {
            let device =
                |number| -> Box<dyn Device> { Box::new(Unplugged(identity(number), None)) };
            Ok((known.len()..self.0).map(device).collect())
        }
    }

    impl Unplugged {
        fn next_key(&self) -> Result<Made, Fault> {
            let made = self.1.as_ref().and_then(|keys| keys.recv().ok());
            made.ok_or_else(|| Fault::Absent("unplugged".into()))
        }
    }

    fn blueprint() -> Blueprint {
        let key = serde_json::json!({"backend": "tpm2", "id": "a", "keyId": "tpm2:a-v1", "name": "a",
            "number": 1, "provider": "tpm2", "spec": {"algorithm": "RS256", "bits": 2048}});
        serde_json::from_value(key).unwrap()
    }

    fn work(job: Job) -> Box<Work> {
        let spec = serde_json::from_value(serde_json::json!({"backend": "tpm2"})).unwrap();
        Box::new(Work { device: "0".into(), spec, management_secret: None, job, proof: None })
    }

    fn is_hung(worker: &Worker, at: Instant) -> bool {
        let fault = worker.report(at).and_then(|report| report.health.err());
        fault.is_some_and(|fault| fault.contains("has not returned"))
    }

    /// Asks for work, and stops waiting for it as soon as the device has begun.
    async fn give_up_once_begun(worker: &Worker, work: Box<Work>) {
        let tomorrow = Instant::now() + Duration::from_secs(86_400);
        tokio::select! {
            _ = worker.run(work) => panic!("it has no key yet"),
            () = async { while !is_hung(worker, tomorrow) { tokio::task::yield_now().await } } => {}
        }
    }

    macro_rules! absent {
        ($($method:ident($($argument:ty),*) -> $result:ty;)*) => {$(
            fn $method(&mut self $(, _: $argument)*) -> Result<$result, Fault> {
                Err(Fault::Absent("unplugged".into()))
            }
        )*};
    }

    impl Device for Unplugged {
        fn identity(&self) -> &Identity {
            &self.0
        }

        fn keeps_keys(&self) -> bool {
            false
        }

        fn create(&mut self, _: Access<'_>, _: &Blueprint) -> Result<Made, Fault> {
            self.next_key()
        }

        fn adopt(&mut self, _: Access<'_>, _: KeySpec, _: &str) -> Result<Made, Fault> {
            self.next_key()
        }

        absent! {
            health() -> Health;
            login_state() -> Login;
            login(&[u8]) -> ();
            find(Access<'_>, &Blueprint) -> Option<Made>;
            abandon(Access<'_>, &Blueprint) -> ();
            import(Access<'_>, &Blueprint, &Made) -> Made;
            apply(Access<'_>, Held<'_>, Use<'_>) -> Zeroizing<Vec<u8>>;
            encrypt(Access<'_>, Held<'_>, &[u8], &[u8]) -> Sealed;
            inspect(Access<'_>, Held<'_>) -> Option<Loss>;
            destroy(Access<'_>, Held<'_>) -> ();
            attest(Access<'_>, Held<'_>, &[u8]) -> serde_json::Value;
        }
    }

    #[tokio::test]
    async fn a_driver_that_panics_is_noticed() {
        struct Broken;

        impl Driver for Broken {
            fn discover(&mut self, _: &[String]) -> Result<Vec<Box<dyn Device>>, Error> {
                panic!("a bug in a driver")
            }
        }

        let sound = Rack::start(vec![Box::new(Shelf(1))]).unwrap();
        let broken = Rack::start(vec![Box::new(Shelf(1)), Box::new(Broken)]).unwrap();
        tokio::select! {
            biased;
            () = sound.loses_a_driver() => panic!("a sound driver counts as lost"),
            () = tokio::time::sleep(Duration::from_secs(60)) => panic!("it went unnoticed"),
            () = broken.loses_a_driver() => {}
        }
    }

    #[tokio::test]
    async fn a_key_that_a_tpm_finishes_late_goes_to_the_next_request_for_it() {
        let (finish, keys) = sync_channel(0);
        let worker = Worker::start(Box::new(Unplugged(identity(0), Some(keys)))).unwrap();
        let work = || work(Job::Create(blueprint()));
        let made = Made { handle: Handle::new(vec![7]), public_key: None, device: None };
        give_up_once_begun(&worker, work()).await;
        finish.send(made.clone()).unwrap();
        drop(finish);
        assert!(matches!(worker.run(work()).await, Ok(Reply::Made(it)) if it == made));
    }

    #[tokio::test]
    async fn a_call_counts_as_hung_after_6_seconds_and_a_change_after_10_minutes() {
        let adopt = Job::Adopt(blueprint().spec, "a".into());
        for (job, seconds) in [(adopt, 6), (Job::Create(blueprint()), 600)] {
            let (_never, keys) = sync_channel(0);
            let worker = Worker::start(Box::new(Unplugged(identity(0), Some(keys)))).unwrap();
            let (before, patience) = (Instant::now(), Duration::from_secs(seconds));
            give_up_once_begun(&worker, work(job)).await;
            let hung = [before, Instant::now()].map(|it| is_hung(&worker, it + patience));
            assert_eq!(hung, [false, true]);
        }
    }

    #[test]
    fn one_device_too_many_is_left_out_and_reported() {
        let rack = Rack::new(1);
        rack.look(0, &mut Shelf(MAX_DEVICES));
        assert_eq!(rack.inventory().fault, None);
        rack.look(0, &mut Shelf(MAX_DEVICES + 1));
        assert_eq!(rack.inventory().fault.unwrap(), "an agent offers at most 64 devices");
        assert_eq!(rack.workers.lock().len(), MAX_DEVICES);
    }
}

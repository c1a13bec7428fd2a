//! What goes wrong. The kinds come in seeded rounds, and each round has them all.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::Context;
use rand::{
    Rng, SeedableRng,
    rngs::StdRng,
    seq::{IndexedRandom, SliceRandom},
};
use serde_json::json;

use super::{
    CLOCK_SKEW, LEASE, Plan,
    clients::Clients,
    meddling,
    stage::{DEVICES, Stage},
    tally::Tally,
};
use crate::Process;

#[derive(Clone, Copy, Debug)]
enum Fault {
    KillOperator,
    PauseOperator,
    KillSigner,
    PauseSigner,
    KillAgent,
    PauseAgent,
    RestartApiServer,
    RestartEtcd,
    CutBackendOff,
    CutStoreOff,
    DeleteConfigMaps,
    WipeStatus,
    SkewClocks,
    FarClock,
    RestoreEtcd,
    CutApiServerOff,
    MeddleWithConfigMaps,
    NoisyNamespace,
}

pub(super) fn inflict(
    stage: &mut Stage,
    clients: &Clients<'_>,
    plan: Plan,
    tally: &Tally,
) -> anyhow::Result<()> {
    use Fault::*;
    let (began, mut random) = (Instant::now(), StdRng::seed_from_u64(plan.seed));
    let mut faults = [
        KillOperator,
        PauseOperator,
        KillSigner,
        PauseSigner,
        KillAgent,
        PauseAgent,
        RestartApiServer,
        RestartEtcd,
        CutBackendOff,
        CutStoreOff,
        DeleteConfigMaps,
        WipeStatus,
        SkewClocks,
        FarClock,
        RestoreEtcd,
        CutApiServerOff,
        MeddleWithConfigMaps,
        NoisyNamespace,
    ];
    // A short run has short rests, so that one round fits.
    let rest = plan.length / 60;
    for round in 0.. {
        faults.shuffle(&mut random);
        for fault in faults {
            if round > 0 && began.elapsed() > plan.length {
                return stage.backends.iter().try_for_each(|(_, server)| server.heal());
            }
            // Its own generator keeps the order of faults apart from how long each takes.
            let mut random = StdRng::seed_from_u64(random.random());
            clients.revoke(&mut random)?;
            tally.begin_fault(format!("{fault:?}"));
            fault.inflict(stage, clients, &mut random).with_context(|| format!("{fault:?}"))?;
            tally.add(&format!("fault: {fault:?}"), 1);
            clients.rest(rest.min(Duration::from_secs(10)).mul_f64(random.random_range(0.5..1.5)));
            tally.footprint.lock().sample(stage, began.elapsed(), plan.length)?;
        }
    }
    Ok(())
}

impl Fault {
    fn inflict(
        self,
        stage: &mut Stage,
        clients: &Clients<'_>,
        random: &mut StdRng,
    ) -> anyhow::Result<()> {
        let (replica, api) = (random.random_range(..2usize), stage.cluster.api.clone());
        let availability = &clients.availability;
        let some_rings = clients.rings.choose_multiple(random, 10);
        let mut seconds =
            |least: u64| Duration::from_secs_f64(least as f64 + random.random::<f64>() * 2.0);
        match self {
            // The first replica is the one to die, so it is made the leader.
            Self::KillOperator => {
                if stage.leader() == 1 {
                    pause(stage.survivors()?[0].1, seconds(LEASE + 1))?;
                    clients.rest(Duration::from_secs(2));
                }
                stage.operators[0] = None;
                stage.start_operator(0)
            }
            // It wakes as a former leader, in the middle of its work.
            Self::PauseOperator => pause(
                &stage.operators[stage.leader()].as_ref().context("gone")?.process,
                seconds(LEASE + 1),
            ),
            Self::KillSigner => {
                stage.signers[0] = None;
                stage.start_signer(0)
            }
            Self::PauseSigner => pause(
                &stage.signers[replica].as_ref().context("gone")?.process,
                seconds(stage.staleness - 1),
            ),
            Self::KillAgent => availability.without(&DEVICES, || stage.nodes[0].agent.restart()),
            // Long enough for its keys to be handed over.
            Self::PauseAgent => {
                let agent = stage.nodes[replica].agent.process.as_ref().context("gone")?;
                availability.without(&DEVICES, || pause(agent, seconds(7)))
            }
            Self::RestartApiServer => {
                stage.cluster.stop_api_server();
                stage.cluster.start_api_server()
            }
            Self::RestartEtcd => {
                stage.cluster.stop_etcd();
                thread::sleep(seconds(0));
                stage.cluster.start_etcd()
            }
            Self::CutBackendOff => {
                let length = seconds(3);
                let (names, servers): (Vec<_>, Vec<_>) =
                    stage.backends.choose_multiple(random, 2).map(|it| (it.0, &it.1)).unzip();
                availability.without(&names, || {
                    for server in &servers {
                        let fault =
                            ["down", "hang", "lose", "late"].choose(random).context("no fault")?;
                        server.inject("any", fault, u32::MAX)?;
                    }
                    clients.rest(length);
                    servers.iter().try_for_each(|server| server.heal())
                })
            }
            Self::CutStoreOff => {
                let length = seconds(3);
                let fault = ["down", "hang", "lose", "late"].choose(random).context("no fault")?;
                stage.bucket.inject("any", fault, u32::MAX)?;
                clients.rest(length);
                stage.bucket.heal()
            }
            Self::DeleteConfigMaps => some_rings.into_iter().try_for_each(|ring| {
                [ring.config_map_path(), ring.union_path()].iter().try_for_each(|path| {
                    crate::patiently(|| {
                        let reply = api.send("DELETE", path, &[], Vec::new())?;
                        if reply.status == 404 { Ok(()) } else { reply.ok().map(drop) }
                    })
                })
            }),
            Self::WipeStatus => some_rings.into_iter().try_for_each(|ring| {
                ["keyobjects", "signingprofiles"].iter().try_for_each(|resource| {
                    let path = ring.api_path(resource) + "/status";
                    crate::patiently(|| api.patch(&path, &json!({"status": null}))?.ok().map(drop))
                })
            }),
            Self::SkewClocks => {
                ["operator-0", "operator-1", "signer-0", "signer-1"].iter().try_for_each(|name| {
                    stage
                        .cluster
                        .set_clock(name, random.random_range(-0.5..0.5) * CLOCK_SKEW as f64)
                })
            }
            Self::FarClock => {
                let names = [format!("operator-{}", stage.leader()), format!("signer-{replica}")];
                let year = 365.0 * 86_400.0;
                names.iter().try_for_each(|name| stage.cluster.set_clock(name, year))?;
                thread::sleep(seconds(2));
                clients.revoke(random)?;
                thread::sleep(Duration::from_secs(4));
                names.iter().try_for_each(|name| stage.cluster.set_clock(name, 0.0))
            }
            // The revocation is lost with the store, and only the running processes know of it.
            Self::RestoreEtcd => clients.across_restore(|| {
                stage.cluster.copy_etcd()?;
                clients.revoke(random)?;
                clients.await_last_revocation()?;
                stage.cluster.restore_etcd()
            }),
            Self::CutApiServerOff => {
                let second = stage.cluster.start_second_server()?;
                stage.move_signer(0, &second)?;
                second.cut_off(true);
                let length = seconds(stage.staleness + 2);
                clients.revoke(random)?;
                clients.rest(length);
                second.cut_off(false);
                stage.signers[0] = None;
                stage.start_signer(0)
            }
            Self::MeddleWithConfigMaps => meddling::freeze_and_forge(&api, clients, random),
            Self::NoisyNamespace => meddling::be_noisy(&stage.cluster, clients, random),
        }
    }
}

fn pause(process: &Process, length: Duration) -> anyhow::Result<()> {
    process.signal("STOP")?;
    thread::sleep(length);
    process.signal("CONT")
}

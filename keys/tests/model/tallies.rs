//! Counts are complete only for a time of which every signer has reported.

use keywright_keys::{
    Duration, Record,
    tally::{Count, Counts, Coverage, Report, Tally, Uses},
};

use crate::build::{self, at};

#[test]
fn the_slowest_signer_ends_the_time_and_an_orderly_restart_loses_nothing() {
    let (mut coverage, [a, b]) = (Coverage::default(), [first("a", 0), first("b", 10)]);
    assert_eq!(complete(&coverage), None);
    [&a, &b, &next(&a, 60)].into_iter().for_each(|report| coverage.add(report));
    assert_eq!(complete(&coverage), Some((0, 10)));
    for mut last in [next(&b, 70), next(&next(&a, 60), 80)] {
        last.is_last = true;
        coverage.add(&last);
    }
    coverage.add(&first("c", 100));
    assert_eq!(
        (coverage.drop_silent(at(150)), complete(&coverage)),
        (Some(at(400)), Some((0, 100)))
    );
}

#[test]
fn a_crash_a_missing_report_and_a_long_time_with_no_signer_each_begin_anew() {
    let (a, b) = (first("a", 0), first("b", 0));
    let mut start = Coverage::default();
    start.add(&a);

    let mut crashed = start.clone();
    [&b, &next(&b, 290)].into_iter().for_each(|report| crashed.add(report));
    crashed.drop_silent(at(300));
    assert_eq!(complete(&crashed), None);
    crashed.add(&next(&next(&b, 290), 350));
    assert_eq!(complete(&crashed), Some((300, 350)));

    let mut skipped = start.clone();
    skipped.add(&next(&next(&a, 60), 120));
    assert_eq!(complete(&skipped), Some((120, 120)));

    let (mut idle, mut last) = (start, next(&a, 60));
    last.is_last = true;
    [&last, &first("c", 361)].into_iter().for_each(|report| idle.add(report));
    assert_eq!(complete(&idle), Some((361, 361)));
}

#[test]
fn a_report_that_comes_twice_counts_once() {
    let header = build::ledger().header;
    let mut counts = Counts::from([(header.id.clone(), [("v".to_owned(), encrypted(5))].into())]);
    let one = first("a", 0).next(&mut counts.clone(), at(60));
    let (two, mut tally) = (one.next(&mut counts, at(120)), Tally::new(header));
    for reports in [&[&one][..], &[&one], &[&one, &two]] {
        tally.add(reports, |_| true);
    }
    assert_eq!(Uses::new(&Coverage::default(), [Some(&tally)]).of("v").encrypted, 10);
}

#[test]
fn a_report_that_is_full_fits_its_annotation_and_vouches_for_no_more_time() {
    let id = |number: usize| format!("{number:024}");
    let entry = |number| {
        let mut count = encrypted(number as u64);
        count.last_asked = Some(at(1) + Duration::millis(1));
        (id(number), [(id(number), count)].into())
    };
    let mut counts: Counts = (0..1801).map(entry).collect();
    let full = first("a", 0).next(&mut counts, at(60));
    assert!(full.until == at(0) && full.encoded_len() < 250 * 1024, "{}", full.encoded_len());
    assert_eq!(Vec::from_iter(counts.keys()), [&id(0)]);
    assert_eq!(full.next(&mut counts, at(120)).until, at(120));
}

#[test]
fn past_8000_versions_a_tally_drops_the_one_that_was_asked_for_longest_ago() {
    let (header, mut coverage) = (build::ledger().header, Coverage::default());
    let start = first("a", 0);
    [&start, &next(&start, 9000)].into_iter().for_each(|report| coverage.add(report));
    let asked = |second: u64| {
        let mut count = encrypted(1);
        count.last_asked = Some(at(second));
        (format!("v{second}"), count)
    };
    for (versions, oldest, since) in [(8000, 1, 0), (8001, 0, 1)] {
        let (mut report, mut tally) = (start.clone(), Tally::new(header.clone()));
        report.counts.insert(header.id.clone(), (1..=versions).map(asked).collect());
        tally.add(&[&report], |_| false);
        let uses = Uses::new(&coverage, [Some(&tally)]);
        assert_eq!(["v1", "v2"].map(|id| uses.of(id).encrypted), [oldest, 1]);
        assert_eq!(uses.complete(), Some((at(since), at(9000))));
    }
}

#[test]
fn an_unreadable_tally_is_never_complete() {
    let mut coverage = Coverage::default();
    coverage.add(&first("a", 0));
    assert_eq!(Uses::new(&coverage, [None]).complete(), None);
}

fn first(signer: &str, second: u64) -> Report {
    let mut report = Report::default();
    (report.signer, report.until) = (signer.into(), at(second));
    report.patience = Duration::seconds(300);
    report
}

fn next(report: &Report, second: u64) -> Report {
    report.next(&mut Counts::new(), at(second))
}

fn encrypted(messages: u64) -> Count {
    let mut count = Count::default();
    count.encrypted = messages;
    count
}

fn complete(coverage: &Coverage) -> Option<(i64, i64)> {
    let seconds = |time: keywright_keys::Timestamp| time.duration_since(at(0)).as_secs();
    Uses::new(coverage, []).complete().map(|(from, to)| (seconds(from), seconds(to)))
}

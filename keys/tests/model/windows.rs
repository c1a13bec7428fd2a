//! When a window is open.

use keywright_keys::{Duration, Timestamp, lifecycle::Window};

fn next(cron: &str, from: &str) -> [String; 2] {
    let window = Window::new(cron, Duration::hours(2), "Europe/Berlin").unwrap();
    let (opens, closes) = window.next_open(from.parse::<Timestamp>().unwrap()).unwrap();
    [opens, closes].map(|at| at.strftime("%m-%d %H:%M").to_string())
}

#[test]
fn it_goes_by_the_zones_clock_and_is_open_from_its_start_to_just_before_its_end() {
    assert_eq!(next("0 2 * * SAT", "2027-01-01T12:00Z"), ["01-02 01:00", "01-02 03:00"]);
    assert_eq!(next("0 2 * * sat", "2027-07-01T12:00Z"), ["07-03 00:00", "07-03 02:00"]);
    assert_eq!(next("0 2 * * SAT", "2027-01-02T02:59Z"), ["01-02 02:59", "01-02 03:00"]);
    assert_eq!(next("0 2 * * SAT", "2027-01-02T03:00Z"), ["01-09 01:00", "01-09 03:00"]);
    assert_eq!(next("0 0 29 2 *", "2028-03-01T00:00Z"), ["02-28 23:00", "02-29 01:00"]);
}

#[test]
fn a_time_that_the_clocks_skip_comes_an_hour_later_and_one_that_they_repeat_comes_once() {
    assert_eq!(next("30 2 * * *", "2027-03-27T12:00Z"), ["03-28 01:30", "03-28 03:30"]);
    assert_eq!(next("30 2 * * *", "2027-03-28T03:15Z"), ["03-28 03:15", "03-28 03:30"]);
    assert_eq!(next("30 2 * * *", "2027-10-30T12:00Z"), ["10-31 00:30", "10-31 02:30"]);
    assert_eq!(next("30 2 * * *", "2027-10-31T02:30Z"), ["11-01 01:30", "11-01 03:30"]);
}

#[test]
fn one_that_never_opens_or_cannot_be_read_is_refused_with_its_field() {
    let refusal = |cron, zone| Window::new(cron, Duration::hours(1), zone).unwrap_err().message;
    assert!(refusal("0 0 30 2 *", "UTC").starts_with("cron: \"0 0 30 2 *\" never comes"));
    for cron in [
        "",
        "@daily",
        "0 0 2 * * SAT",
        "0 2 * * * Asia/Tokyo",
        "61 * * * *",
        "*/0 * * * *",
        "é * * * *",
    ] {
        assert!(refusal(cron, "UTC").contains("such as 0 2 * * SAT"), "{cron}");
    }
    assert!(refusal("0 2 * * *", "CEST").starts_with("timeZone: "));
}

#[test]
fn its_longest_wait_covers_a_year() {
    let wait =
        |cron| Window::new(cron, Duration::hours(2), "UTC").unwrap().longest_wait().to_string();
    assert_eq!(["0 2 * * SAT", "0 2 1 * *", "* * * * *"].map(wait), ["6d22h", "30d22h", "0s"]);
    assert!(wait("* * * 1-6 *").starts_with("183d"));
}

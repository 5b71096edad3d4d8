//! The console, in a real browser.

use serde_json::json;

use crate::support::*;

const HOSTILE: &str = "<script>window.ran=1<img src=x onerror=window.ran=1>";

#[test]
#[ignore = "needs chromium and chromedriver"]
fn a_buyer_and_an_operator_see_what_happens_and_names_stay_text() {
    let mut fed = Federation::new();
    fed.small_domain("city", "price = 0.5\ncurrency = 'EUR'");
    fed.small_domain("farm", "");
    fed.buyer("acme");
    fed.buy("acme", 2, "--rate 100");
    let (buyer, operator) = (fed.serve_http("acme-s1"), fed.serve_http("city"));
    let city = fed.ports["city-edge"];
    for edge in ["city-edge", "farm-edge"] {
        fed.ok(&format!(
            "publish --mqtt 127.0.0.1:{} --simulate 2 --kinds co2 --history 1h --count 1",
            fed.ports[edge]
        ));
    }
    fed.until_complete("acme");
    let browser = Browser::start(&fed);
    browser.open(&buyer.url);
    browser.until_shown(".sign-in", "needs its token");
    assert!(browser.errors().to_string().contains("401"));
    browser.type_into("//input[@type='password']", &format!("{}\n", buyer.token));

    browser.until_shown("#verdict", "complete");
    let lengths = browser
        .evaluate("[...document.querySelectorAll('#chart path')].map((line) => line.getBBox().width > 500)");
    assert_eq!(lengths, json!([true, true]));
    browser.until_shown("#attainment", "met");

    fed.ok("query co2 --stream --every 200ms --id live --profile acme.toml");
    fed.ok("query co2 --when value>5000 --every 200ms --id stuffy --profile acme.toml");
    publish_all(
        city,
        [(format!("sensors/{HOSTILE}/co2"), "7777"), (format!("sensors/{HOSTILE}/co2"), "<b>oops")],
    );
    browser.until_shown("#live", &format!("{HOSTILE} in city 7,777"));
    browser.until_shown("#events", HOSTILE);
    browser.until_shown("#standing", "stuffy");
    browser.click("//select[@name='by']/option[.='sensor']");
    browser.until_shown("#chart", HOSTILE);
    browser.click("//option[@value='latest']");
    browser.until_shown("#chart .bars", HOSTILE);
    browser.click("//option[@value='all']");
    browser.until_shown("#chart .legend", HOSTILE);

    fed.kill("farm");
    browser.until_shown("#coverage", "missing");
    browser.until_shown("#events", "unreachable");
    browser.click("//button[.='Ask']");
    browser.until_shown("#verdict", "PARTIAL");
    browser.until_shown("#verdict", "Missing from farm");
    browser.screenshots("buyer");
    let injected =
        "[window.ran, document.querySelectorAll('main script, main img, main b').length, location.hash]";
    assert_eq!((browser.evaluate(injected), browser.errors()), (json!([null, 0, ""]), json!([])));

    assert_eq!(fed.ok("gateway -c city.toml console").out.trim(), operator.link());
    browser.open(&operator.link());
    browser.until_shown("#edges", "city-edge");
    browser.until_shown("#contracts", "acme");
    browser.until_shown("#rejects", HOSTILE);
    browser.screenshots("domain");
    fed.kill("city-edge");
    browser.until_shown("#edges", "down");
    assert_eq!((browser.evaluate(injected), browser.errors()), (json!([null, 0, ""]), json!([])));
}

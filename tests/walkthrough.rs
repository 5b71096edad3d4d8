//! The paper's walk-through. The commands are those of the tutorial itself.

use std::os::unix::process::CommandExt;

use crate::support::*;

/// What a block has left running in the background.
struct Group(rustix::process::Pid);

impl Drop for Group {
    fn drop(&mut self) {
        let _ended = rustix::process::kill_process_group(self.0, Signal::KILL);
    }
}

#[test]
fn the_tutorial_does_what_it_says() {
    let (dir, mut groups) = (Dir::new(), Vec::new());
    // The tutorial's ports are 4300, 4301 to 4306 and 1801 to 1806.
    let (nats, mqtt) = ((free_ports() / 10).to_string(), (free_ports() / 10).to_string());
    let tutorial = include_str!("../docs/walkthrough.md")
        .replace(":430", &format!(":{nats}"))
        .replace(":180", &format!(":{mqtt}"));
    let mut blocks = tutorial.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    let path = format!("{}:{}", binary().parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut next = || {
        let mut shell = dir.program("sh", "-ec");
        let process = dir.start(
            shell
                .arg(blocks.next().unwrap())
                .env("PATH", &path)
                .env("DSSP_PROFILE", "profile.toml")
                .process_group(0),
        );
        groups.push(Group(rustix::process::Pid::from_raw(process.id() as i32).unwrap()));
        process.finish()
    };
    let [_registry, _domains, _buyer] = [next(), next(), next()];
    until("all six have registered both their kinds", || {
        let found = dir.run("discover --profile profile.toml --format json");
        found.code == 0
            && found
                .json()
                .as_array()
                .unwrap()
                .iter()
                .filter(|one| one["kinds"].as_object().unwrap().len() == 2)
                .count()
                == 6
    });

    let found = next();
    let domains: Vec<&str> = found.lines().skip(1).map(|line| line.split(' ').next().unwrap()).collect();
    assert_eq!(domains, ["iad1", "iad2", "iad3", "iad5", "iad6"]);
    let talks = next();
    assert!(
        talks.contains("iad1 is left out: it refuses") && talks.contains("iad5 counters with 5 tasks/s"),
        "{talks}"
    );
    until("the scheduler serves it", || dir.query("flood --profile profile.toml")["status"] == "complete");
    let answer = next();
    assert!(
        answer.contains("Fan-out 4") && answer.contains("99.7491") && answer.contains("complete: 4 rows"),
        "{answer}"
    );
    assert!(next().contains("EUR"));
}

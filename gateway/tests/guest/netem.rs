//! A kept lab's impaired link, on a kernel that has netem.

use gateway::lab::{Namespace, stdout_of};

use crate::support::*;

const SLOW: &str = r#"
[[link]]
name = "line"
rate = "10 Mbit/s"
loss = "0.001%"
delay = "100 ms"
[[host]]
name = "h{n}"
count = 2
interfaces = [{ name = "eth0", link = "line", addresses = ["10.0.0.{n}/24"] }]
"#;

#[test]
fn netem_delays_a_link_and_tbf_under_it_limits_the_rate() {
    let machine = Namespace::new().unwrap();
    machine.write("/run/slow.toml", SLOW).unwrap();
    let lab = |line: &str| stdout_of(machine.command(PORTGATE).arg("lab").args(line.split(' ')));
    let said = lab("up /run/slow.toml").unwrap();
    let pings = lab("exec h1 -- ping -n -c1 -w60 10.0.0.2");
    // The fragments pass TBF's burst by 46,000 bytes, which take 36 ms each way.
    let burst = lab("exec h1 -- ping -n -c1 -s50000 -w60 10.0.0.2");
    lab("down").unwrap();
    assert!(said.contains("100 ms delay") && !said.contains("no netem"), "{said}");
    let longest = |printed: String| printed.rsplit('/').nth(1).unwrap().parse::<f64>().unwrap();
    assert!(longest(pings.unwrap()) >= 200.0);
    assert!(longest(burst.unwrap()) >= 260.0);
}

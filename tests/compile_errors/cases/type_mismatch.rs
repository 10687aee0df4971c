use fibrant::Effect;

fn port() -> Effect<u16, String> {
    Effect::succeed(80)
}

fn host() -> Effect<String, String> {
    Effect::succeed("localhost".to_owned())
}

fn returns_another_type() -> Effect<String, String> {
    port()
}

fn main() {
    let _ = port().race(host());
    let _ = port().flat_map(|port| port + 1);
    let _ = returns_another_type();
}

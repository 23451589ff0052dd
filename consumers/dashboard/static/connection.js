// The stream of events from the server, kept open for as long as somebody looks.

const RETRY_MS = 1000;
const SILENCE_MS = 10000; // the server speaks every second, but a pulled cable closes nothing

// Calls `receive` with each frame and `lost` when the server is out of reach. Returns a function that sets the query.
export function connect(receive, lost) {
  let query, source, timer;

  function close() {
    source?.close();
    clearTimeout(timer);
  }

  function fail() {
    close();
    lost();
    timer = setTimeout(open, RETRY_MS);
  }

  function expectFrame() {
    clearTimeout(timer);
    timer = setTimeout(fail, SILENCE_MS);
  }

  function open() {
    close();
    if (document.hidden) return; // browsers allow six connections to a server, among all their tabs
    source = new EventSource(`events?${query}`);
    source.onerror = fail;
    source.onmessage = (event) => {
      expectFrame();
      receive(JSON.parse(event.data));
    };
    expectFrame();
  }

  document.addEventListener("visibilitychange", open);
  return (parameters) => {
    query = parameters;
    open();
  };
}

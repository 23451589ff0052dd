// The producer's side of docs/protocol.md: samples are learned exactly once, across restarts of the learner.
import { randomUUID } from "node:crypto";
import { decode, encode } from "@msgpack/msgpack";
import { Dealer } from "zeromq";

// Bytes not yet durable. That bounds the bytes not yet learned too, and every learner takes a frame of this size.
const WINDOW = 1_000_000;
const cost = (block) => block.data.length + 256;

export class Publisher {
  #address;
  #description;
  #socket;
  #timer;
  #instance = randomUUID();
  #session = 0;
  #open = false; // the current session has had its `opened`
  #silence = 0; // pings since the learner last spoke
  #held = []; // blocks that are not yet durable, oldest first
  #heldBytes = 0;
  #next = null; // the number of the next row, which the first `opened` gives
  #lost = 0;
  #ending = false;
  #pairs = null; // set by the last `ack`
  #failure = null;
  #wake = () => {};

  /** `description` has the fields of `open` that describe the stream: stream, channels, units, dt, settings. */
  constructor(address, description) {
    this.#address = address;
    this.#description = description;
    this.#connect();
    this.#timer = setInterval(() => this.#tick(), 1000);
  }

  /** Sends consecutive samples, each an array of numbers. Await each call: it waits while the learner is behind. */
  async send(samples) {
    const values = samples.flat();
    const data = Buffer.alloc(8 * values.length);
    values.forEach((value, i) => data.writeDoubleLE(value, 8 * i));
    const block = { rows: samples.length, data };
    if (block.rows === 0 || cost(block) > WINDOW) throw new RangeError("send at least one sample, and under 1 MB");

    const fits = () => this.#heldBytes + cost(block) <= WINDOW;
    if (this.#open && !fits()) this.#sync();
    await this.#until(() => this.#next !== null && fits());
    block.seq = this.#next;
    this.#next += block.rows;
    this.#held.push(block);
    this.#heldBytes += cost(block);
    if (this.#open) this.#say("samples", block);
  }

  /** Waits until every sample is durable, and returns the number of pairs learned. */
  async end() {
    this.#ending = true;
    if (this.#open) this.#sync();
    await this.#until(() => this.#pairs !== null);
    this.#say("bye");
    this.#close(1000);
    return this.#pairs;
  }

  async #until(condition) {
    while (!this.#failure && !condition()) await new Promise((resolve) => (this.#wake = resolve));
    if (this.#failure) throw this.#failure;
  }

  #say(type, fields) {
    // What cannot be sent is as good as lost on the way, and the learner asks for it again.
    this.#socket.send(encode({ v: 1, type, session: this.#session, ...fields })).catch(() => {});
  }

  #connect() {
    this.#socket?.close();
    // With a timeout of 0 a send is over at once, so that sends never overlap. WINDOW bounds the queue.
    this.#socket = new Dealer({ sendTimeout: 0, sendHighWaterMark: 0, linger: 0 });
    this.#socket.connect(this.#address);
    this.#silence = 0;
    this.#listen(this.#socket);
    this.#say("ping");
    this.#reopen();
  }

  #close(linger) {
    clearInterval(this.#timer);
    this.#open = false;
    this.#socket.linger = linger;
    this.#socket.close();
  }

  #reopen() {
    this.#session += 1;
    this.#open = false;
    this.#greet();
  }

  #greet() {
    this.#say("open", { ...this.#description, instance: this.#instance, first: this.#held[0]?.seq ?? this.#next });
  }

  #sync() {
    this.#say(this.#ending ? "end" : "sync", { seq: this.#next, hurry: true });
  }

  #tick() {
    if (this.#silence++ === 5) {
      console.error(`waiting for a learner at ${this.#address}`);
      return this.#connect();
    }
    this.#say("ping");
    if (!this.#open) this.#greet();
    else if (this.#ending || this.#held.length) this.#sync();
  }

  async #listen(socket) {
    try {
      for await (const [frame] of socket) {
        this.#silence = 0;
        this.#hear(decode(frame));
        this.#wake();
      }
    } catch (error) {
      this.#failure = error;
      this.#close(0);
      this.#wake();
    }
  }

  #hear(message) {
    if ((message.session ?? this.#session) !== this.#session) return;
    switch (message.type) {
      case "pong":
        if (message.shards) throw new Error("it is a fleet, and this example needs a single learner");
        if (message.trouble) console.error(message.trouble);
        if (this.#open && !message.known) this.#reopen();
        break;
      case "reopen":
        this.#reopen();
        break;
      case "opened":
        if (!this.#open) this.#resume(message);
        break;
      case "ack":
        this.#release(message.durable);
        if (message.ended) this.#pairs = message.pairs;
        break;
      case "refused":
        if (message.final) throw new Error(`the learner refused: ${message.reason}`);
        console.error(`the learner refused: ${message.reason}`);
    }
  }

  #resume({ position, durable, lost }) {
    if (lost > this.#lost) console.error(`the learner has lost ${lost} samples that it had acknowledged`);
    this.#lost = lost;
    this.#open = true;
    this.#next ??= position;
    this.#release(durable);
    for (const block of this.#held) if (block.seq + block.rows > position) this.#say("samples", block);
    if (this.#ending) this.#sync();
  }

  #release(durable) {
    while (this.#held.length && this.#held[0].seq + this.#held[0].rows <= durable) {
      this.#heldBytes -= cost(this.#held.shift());
    }
  }
}

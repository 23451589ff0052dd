// Publishes the Hénon map, which a dictionary of degree 2 learns exactly: node henon.js [ADDRESS]
import { setTimeout as sleep } from "node:timers/promises";
import { Publisher } from "./publisher.js";

const address = process.argv[2] ?? "tcp://127.0.0.1:5757";

try {
  const publisher = new Publisher(address, {
    stream: "henon",
    channels: ["x", "y"],
    settings: { dictionary: "poly:2" },
  });
  let [x, y] = [0, 0];
  for (let step = 0; step < 2000; step++) {
    await publisher.send([[x, y]]);
    [x, y] = [1 - 1.4 * x * x + y, 0.3 * x];
    await sleep(1);
  }
  console.log(`${await publisher.end()} pairs learned`);
} catch (error) {
  console.error(`cannot publish to ${address}: ${error.message}`);
  process.exit(1);
}

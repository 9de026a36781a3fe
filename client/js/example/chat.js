import { browserStorage, Connection, Keeper, tokenService } from "@signalhub/client";

const MAX_LINES = 200;

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} text */
function show(text, className = "note") {
  element("log").prepend(Object.assign(document.createElement("li"), { textContent: text, className }));
  element("log").children[MAX_LINES]?.remove();
}

/** @param {Error} error */
const complain = (error) => show(error.message);

/**
 * @param {string} id
 * @param {(value: string) => Promise<unknown>} act
 */
function onSubmit(id, act) {
  const form = /** @type {HTMLFormElement} */ (element(id));
  form.onsubmit = (event) => {
    event.preventDefault();
    act(String([...new FormData(form).values()][0])).then(() => form.reset(), complain);
  };
}

const keeper = new Keeper({ source: tokenService(), storage: browserStorage("chat") });
const hub = new Connection({ url: await (await fetch("/hub-url")).json(), tokens: keeper });

function render() {
  element("login").hidden = keeper.status !== "signed_out";
  element("room").hidden = keeper.status !== "signed_in";
  element("state").textContent = `${hub.status}; the token expires in ${Math.round(keeper.expiresIn / 1000)} s`;
}

onSubmit("login", async (name) => {
  const response = await fetch(`/login?${new URLSearchParams({ name })}`, { method: "POST" });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.message);
  await keeper.signIn(answer);
});
onSubmit("say", (text) => hub.publish("chat", "line", text));
element("refresh").onclick = () => keeper.forceRefresh().catch(complain);
element("logout").onclick = () => keeper.signOut().catch(complain);

keeper.on("change", render);
hub.on("status", render);
hub.on("refreshed", () => show(`Token refreshed on the open socket at ${new Date().toLocaleTimeString()}`));
hub.on("gap", () => show("Messages may have been missed"));
setInterval(render, 1000);

/** @param {import("@signalhub/client").Message} message */
const showLine = (message) => show(`${message.from} ${message.payload}`, "line");

await hub.subscribe("chat", showLine, { last: 50 });
hub.once("lost", () => {
  show("Earlier messages need a hub with --history chat");
  hub.subscribe("chat", showLine).catch(complain);
});
hub.connect().catch(() => {}); // it connects by itself once someone signs in

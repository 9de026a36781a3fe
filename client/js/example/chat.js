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

/** This only decides which controls are shown. It is the backend that checks. */
function isModerator() {
  const claims = keeper.token?.split(".")[1]?.replaceAll("-", "+").replaceAll("_", "/");
  return !!claims && JSON.parse(atob(claims)).sub === "moderator";
}

/**
 * @param {"remove" | "readmit"} action
 * @param {string} name
 */
async function moderate(action, name) {
  const response = await keeper.fetchWithAuth(`/${action}?${new URLSearchParams({ name })}`, { method: "POST" });
  if (!response.ok) throw new Error((await response.json()).message);
}

/** @type {import("@signalhub/client").Member[]} */
let members = [];

function showMembers(list = members) {
  members = list;
  const items = members.map(({ address, data }) => {
    const name = address.slice(2, -1);
    const item = document.createElement("li");
    item.append(data && typeof data === "string" ? `${name} (${data})` : name);
    if (isModerator() && name !== "moderator") {
      const onclick = () => moderate("remove", name).catch(complain);
      const look = { textContent: "Remove", ariaLabel: `Remove ${name}` };
      item.append(Object.assign(document.createElement("button"), look, { onclick }));
    }
    return item;
  });
  element("members").replaceChildren(...items);
}

function render() {
  element("readmit").hidden = !isModerator();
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
onSubmit("mood", (status) => hub.enter("chat", status));
onSubmit("readmit", (name) => moderate("readmit", name));
element("refresh").onclick = () => keeper.forceRefresh().catch(complain);
element("logout").onclick = () => keeper.signOut().catch(complain);

keeper.on("change", render);
hub.on("status", render);
hub.on("refreshed", () => show(`Token refreshed on the open socket at ${new Date().toLocaleTimeString()}`));
hub.on("gap", () => show("Messages may have been missed"));
setInterval(render, 1000);

/** @type {import("@signalhub/client").Past} */
let past = { last: 50 };
let isIn = false;

/** @param {import("@signalhub/client").Message} message */
function showLine({ from, payload, position }) {
  if (position) past = { since: position }; // so that joining again repeats no line
  show(`${from} ${payload}`, "line");
}

/** Each connection and each token is a chance to get in. Once in, the client mends drops by itself. */
async function join() {
  if (isIn) return;
  isIn = true;
  try {
    await hub.subscribe("chat", showLine, past).catch((error) => {
      if (error.code !== "no_history") throw error;
      show("Earlier messages need a hub with --history chat");
      past = {};
      return hub.subscribe("chat", showLine);
    });
    await hub.enter("chat");
    await hub.watchPresence("chat", showMembers);
    showMembers(); // the list may be the same for another user, who has other buttons
    element("removed").hidden = true;
  } catch (error) {
    const refusal = /** @type {import("@signalhub/client").HubError} */ (error);
    isIn = false;
    if (refusal.code === "forbidden") element("removed").hidden = false;
    else complain(refusal);
  }
}

hub.on("connected", join);
hub.on("refreshed", join);
hub.on("lost", (_, what) => {
  isIn = false;
  if (what === "watch") showMembers([]);
});
hub.connect().catch(() => {}); // it connects by itself once someone signs in

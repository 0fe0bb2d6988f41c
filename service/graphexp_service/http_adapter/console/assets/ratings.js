// A large product's chart takes all its reviews, so its page opens first and then asks for it.

addEventListener("load", async () => {
  const link = document.querySelector("#ratings .pending a");
  if (!link) return;
  const chart = (await requestDocument(link.href)).response?.getElementById("ratings");
  if (chart) document.getElementById("ratings").replaceWith(chart);
});

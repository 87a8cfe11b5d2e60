// A block of 3 x 1.6 x 0.6 mm, in metres.
SetFactory("OpenCASCADE");
DefineConstant[size = 4e-5];

Box(1) = {0, -8e-4, -6e-4, 3e-3, 1.6e-3, 6e-4};
Physical Volume("steel", 1) = {1};
Physical Surface("top", 2) = {6};
Physical Surface("sides", 3) = {1:5};

// Cubes, because obtuse tetrahedra let a hot node cool its neighbours.
Transfinite Curve{9:12} = Round(3e-3 / size) + 1;
Transfinite Curve{2:8:2} = Round(1.6e-3 / size) + 1;
Transfinite Curve{1:7:2} = Round(6e-4 / size) + 1;
Transfinite Surface{:};
Recombine Surface{:};
Transfinite Volume{1};
